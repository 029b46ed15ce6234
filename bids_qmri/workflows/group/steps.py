"""The group level's sentences in the methods text."""

from enum import StrEnum


class GroupStep(StrEnum):
    """Keys of boilerplate/group.toml."""

    STUDY_TEMPLATE = "study_template"
    VISITS = "visits"
    NORMALISATION = "normalisation"
    SMOOTHING = "smoothing"
    TSPOON = "tspoon"
    MASKS = "masks"
    RELIABILITY = "reliability"
    PERMUTATION = "statistics"
    UNEQUAL_VARIANCES = "unequal_variances"
    REPEATED_VISITS = "repeated_visits"
    WITHIN_SUBJECTS = "within_subjects"
    TFCE = "tfce"
    REGIONS = "regions"
    QUIQI = "quiqi"
