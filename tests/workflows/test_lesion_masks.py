"""Users' lesion masks and atlases, before anything is computed."""

import nibabel as nib
import numpy as np
import pytest

from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.regions.atlases import Atlas, atlas_paths, region_rows
from bids_qmri.settings.app import Settings
from bids_qmri.workflows.lesions import place_masks
from tests.studies import SHAPE, run, save, write_mpm


def test_masks_in_anat_are_used_unless_they_lie_in_a_template(tmp_path, capsys):
    anat = write_mpm(tmp_path / "raw")
    for name in ("label-lesion_roi", "space-MNI152Lin_label-lesion_mask"):
        save(anat / f"sub-01_{name}", np.zeros(SHAPE))
    assert run(tmp_path / "raw", tmp_path / "out", "participant", "--dry-run") == 0
    skipped = [line for line in capsys.readouterr().out.splitlines() if "skipped" in line]
    assert len(skipped) == 1 and "space-MNI152Lin" in skipped[0]


def test_a_missing_mask_is_named(tmp_path, warned):
    write_mpm(tmp_path / "raw")
    assert run(tmp_path / "raw", tmp_path / "out", "participant", "--lesion-mask", tmp_path / "{subject}.nii") == 2
    assert "01.nii" in warned()


def test_a_mask_keeps_its_volume_on_another_grid(tmp_path, oblique):
    mask = np.zeros((60, 60, 60))
    mask[20:40, 20:40, 20:40] = 255
    centre = nib.affines.apply_affine(oblique, [10, 10, 10])
    save(tmp_path / "mask", mask, nib.affines.from_matvec(0.5 * np.eye(3), centre - 15))
    placed, volume_ml = place_masks([tmp_path / "mask.nii.gz"], Grid((20, 20, 20), oblique))
    assert (volume_ml, placed.data.sum() * 0.0075) == pytest.approx((1, 1), rel=0.03)
    save(tmp_path / "head", mask + 1, np.diag([2, 2, 2, 1]))
    with pytest.raises(InputError, match="too much for lesions"):
        place_masks([tmp_path / "head.nii.gz"], placed.grid)


def test_atlases_are_named_by_their_files():
    assert [*atlas_paths(Settings(atlas=("tpl-x_atlas-CIT168_dseg.nii.gz", "my aal.nii", "DK")))] == [
        "CIT168",
        "myaal",
        "DK",
    ]
    with pytest.raises(InputError, match="both be called"):
        atlas_paths(Settings(atlas=("one/aal.nii", "two/aal.nii")))


def test_regions_have_weighted_and_whole_means():
    def line(*values):
        return Image(np.reshape(values, (-1, 1, 1)).astype("f4"), np.diag([10, 10, 10, 1]))

    atlas = Atlas("a", line(1, 1, 1, 2).data.astype("i2"), {}, "")
    weights = {"GM": line(0.25, 0.75, 1, 0), "lesion": line(0, 0, 0, 1), "all": line(1, 1, 1, 1)}
    rows = region_rows(atlas, {"R1map": line(1, 3, np.nan, 7)}, weights)
    assert [(row["tissue"], row["index"]) for row in rows][1:4] == [("GM", 2), ("lesion", 2), ("all", 1)]
    np.testing.assert_allclose(
        [(row["volume_ml"], row["R1map"]) for row in rows], [(2, 2.5), (0, np.nan), (1, 7), (3, 2), (1, 7)]
    )
