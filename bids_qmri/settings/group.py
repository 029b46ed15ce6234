"""The settings of the group level."""

from dataclasses import dataclass
from pathlib import Path

from bids_qmri.settings.declare import option

GROUP, STATISTICS = "Group", "Statistics"


# fmt: off
@dataclass(frozen=True, kw_only=True)
class GroupSettings:
    """Template space, smoothing and statistics."""

    derivatives: Path | None = option(None, "take the maps from another BIDS derivative", group=GROUP, metavar="DIR",
                                      aliases=("-d",))
    normalization: str = option("mni", "straight to the template, or through one built from the study", group=GROUP,
                                choices=("mni", "study"))
    study_template: Path | None = option(None, "a saved study template to use instead of building one", group=GROUP)
    separate_visits: bool = option(False, "warp each visit on its own, as for heads that grow between visits",
                                   group=GROUP)
    template: str = option("MNI152NLin2009cAsym", "any but the embedded one comes from TemplateFlow", group=GROUP)
    output_resolution: float = option(1.0, "voxel size in template space", group=GROUP, limits=(0.4, 8), metavar="MM")
    bounding_box: tuple[float, ...] = option((-78.0, -112.0, -70.0, 78.0, 76.0, 85.0),
                                             "lowest x y z, then highest x y z, in template space", group=GROUP,
                                             lengths=(6,), limits=(-200, 200), metavar="MM")
    fwhm: tuple[float, ...] = option((6.0,), "tissue-weighted smoothing: one width, or one each for x, y and z",
                                     group=GROUP, lengths=(1, 3), limits=(0, 40), metavar="MM")
    tspoon: bool = option(False, "smooth within each subject's tissue masks (T-SPOON) instead", group=GROUP)
    mask_threshold: float = option(0.2, "least mean tissue weight in a group mask", group=GROUP, limits=(0, 1))
    atlas: tuple[Path, ...] | Path | None = option(None, "labels in template space, for values per region at both "
                                                   "levels; a .tsv beside each names them (default: DK, the embedded "
                                                   "one)", group=GROUP, lone=True)

    model: str | None = option(None, 'columns of participants.tsv and the sessions tables to fit, such as '
                               '"group + age" or "group * session"', group=STATISTICS, metavar="FORMULA")
    test: str | None = option(None, "the term of the model to test", group=STATISTICS, metavar="TERM")
    variance_groups: str = option("auto", "who may vary differently: the tested groups, nobody, or the labels of a "
                                  "column", group=STATISTICS, metavar="auto|none|COLUMN")
    tfce: bool = option(False, "test threshold-free cluster enhancement, not single voxels", group=STATISTICS)
    permutations: int = option(5000, "resamples for the family-wise correction", group=STATISTICS, limits=(20, 1e6))
    random_seed: int = option(0, "seed of the resampling; nothing else is random", group=STATISTICS,
                              limits=(0, 2**32 - 1))
    quiqi: bool = option(False, "weight subjects by their motion index", group=STATISTICS)
    quiqi_powers: tuple[int, ...] = option((0, 1, 2, 3, 4), "powers of the motion index in the variance model",
                                           group=STATISTICS, limits=(0, 8))
    quiqi_contrasts: tuple[str, ...] = option(("PDw",), "contrasts whose motion indices are used", group=STATISTICS,
                                              choices=("PDw", "T1w", "MTw"))
    # fmt: on

    @property
    def atlases(self) -> tuple[Path, ...]:
        """The values of --atlas, however many."""
        return (self.atlas,) if isinstance(self.atlas, Path) else self.atlas or ()

    def group_conflicts(self) -> dict[str, bool]:
        """What can be wrong between these settings, and whether it is."""
        low, high = self.bounding_box[:3], self.bounding_box[3:]
        return {
            "--model and --test go together; give both": (self.model is None) != (self.test is None),
            "--quiqi weights a model; give --model and --test": self.quiqi and self.model is None,
            "--tfce enhances a test; give --model and --test": self.tfce and self.model is None,
            "--bounding-box takes the three lowest coordinates first": any(map(float.__ge__, low, high)),
        }
