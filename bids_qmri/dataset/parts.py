"""Which part of a complex image a file holds, by its name and by its sidecar."""

from collections.abc import Sequence
from dataclasses import replace

from bids_qmri.dataset.names import grouping_key, without
from bids_qmri.dataset.sidecars import BidsFile
from bids_qmri.quality.vendor import image_type, words

PART_WORDS = {"phase": {"P", "PHASE"}, "real": {"R", "REAL"}, "imag": {"I", "IMAGINARY"}, "mag": {"M", "MAGNITUDE"}}


def _stated_part(file: BidsFile) -> str | None:
    stated = image_type(file.metadata) | set(words(file.metadata.get("ComplexImageComponent")))
    return next((name for name, marks in PART_WORDS.items() if stated & marks), None)


def part(file: BidsFile) -> str:
    """`mag`, `phase`, `real` or `imag`: from the name, else from the sidecar."""
    return file.name.entities.get("part") or _stated_part(file) or "mag"


def with_true_parts(files: Sequence[BidsFile]) -> list[BidsFile]:
    """The files, with the parts of a pair exchanged where both sidecars say that its names are swapped.

    One sidecar may serve both parts, so a lone contradiction only draws a warning, and the voxels decide later.
    """

    def identity(file: BidsFile) -> object:
        return file.name.suffix, grouping_key(without(file.name.entities, "part"))

    contradicted = {
        (identity(file), file.name.entities["part"])
        for file in files
        if {file.name.entities.get("part"), _stated_part(file)} == {"mag", "phase"}
    }
    result = []
    for file in files:
        if {(identity(file), "mag"), (identity(file), "phase")} <= contradicted and part(file) in ("mag", "phase"):
            entities = {**file.name.entities, "part": str(_stated_part(file))}
            note = (
                f"The part-mag and part-phase names of {file.name.suffix} are swapped, by their ImageType. The images "
                "whose ImageType says magnitude were fitted. Rename the files."
            )
            file = replace(file, name=replace(file.name, entities=entities), notes=[*file.notes, note])
        elif part(file) == "mag" and (identity(file), "mag") in contradicted:
            file.notes.append(f"A {file.name.suffix} image is named part-mag, but its ImageType says phase. Check it.")
        result.append(file)
    return result
