"""The lesion masks that a raw dataset holds beside its anatomical images."""

from pathlib import Path

from bids_qmri.dataset.names import IMAGE_EXTENSIONS, Entities, Name, folder, parse_name

NATIVE_SPACES = (None, "orig", "individual", "T1w", "anat", "native")


def is_lesion_mask(name: Name) -> bool:
    """Whether an image is named `*_label-lesion_roi` or `*_label-lesion_mask`, in the subject's own space."""
    lesion = name.suffix in ("roi", "mask") and name.entities.get("label", "").lower() == "lesion"
    return lesion and name.entities.get("space") in NATIVE_SPACES


def lesion_masks_in(root: Path, entities: Entities) -> list[Path]:
    """The masks of one subject and session."""
    named = ((path, parse_name(path.name)) for path in sorted((root / folder(entities, "anat")).glob("sub-*")))
    return [path for path, name in named if name and name.extension in IMAGE_EXTENSIONS and is_lesion_mask(name)]
