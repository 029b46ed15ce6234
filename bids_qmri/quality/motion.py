"""What to say when a contrast disagrees with the others on R2*."""

from collections.abc import Collection

from bids_qmri.mapping.agreement import Agreement


def dependent_maps(contrast: str, maps: Collection[str]) -> list[str]:
    """The maps that need a contrast's signal at TE = 0."""
    needing = {"MTw": ("MTsat", "MTRmap"), "PDw": ("R1map", "PDmap", "M0map", "MTsat", "MTRmap")}
    return [name for name in needing.get(contrast, ("R1map", "PDmap", "M0map", "MTsat")) if name in maps]


def disagreement_notes(agreement: Agreement, maps: Collection[str], weighted: bool) -> list[str]:
    """A warning for each disturbed contrast, with the maps that it still affects."""
    notes = []
    for name in agreement.disturbed:
        affected = dependent_maps(name, maps) if weighted else ["R2starmap", *dependent_maps(name, maps)]
        done = "It was weighted down there, and the standard errors were widened" if weighted else "It has full weight"
        left = f"; {', '.join(affected)} still depend on it, and may be wrong in patches" if affected else ""
        notes.append(
            f"The {name} scan disagrees with the others on R2* in {agreement.shares[name]:.0%} of the object, as after "
            f"motion during the scan. {done}{left}. Look at its echoes, and repeat the scan if you can."
        )
    return notes
