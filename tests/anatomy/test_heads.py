"""Registration and segmentation on real heads."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_qmri.anatomy.normalise import NoBrainError
from bids_qmri.anatomy.segment import SegmentationOptions, segment_head
from bids_qmri.anatomy.template import default_template
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_image, write_image
from bids_qmri.imaging.register import register_rigid
from bids_qmri.imaging.resample import coarsen, resample, sample
from bids_qmri.imaging.smooth import gaussian
from bids_qmri.imaging.warp import read_warp, transform_points, volume_change, write_warp
from tests.studies import run

# MNI mm: caudate, putamen and thalamus; the centrum semiovale; eyes and temporal muscle.
pytestmark = pytest.mark.slow
DEEP_GREY = np.array([[13, 12, 11], [26, 4, 0], [8, -18, 8]])
WHITE, OUTSIDE = np.array([[26, -12, 34]]), np.array([[34, 60, -36], [66, 16, -20]])


def pose(degrees, shift):
    return nib.affines.from_matvec(
        Rotation.from_rotvec(np.array([0.6, 0.64, 0.48]) * degrees, degrees=True).as_matrix(), shift
    )


def at(segmentation, tissue, mni):
    points = np.vstack([mni, mni * [-1, 1, 1]]).astype("f4")
    warp = segmentation.warp
    return sample(
        segmentation.probabilities[tissue],
        transform_points(warp.affine, points + sample(warp.forward, points, fill=None)),
        fill=0,
    )


@pytest.fixture(scope="module")
def head(shared):
    """Defaced, with a strong bias field."""
    return read_image(shared / "data/heads/sub-xa30/anat/sub-xa30_T1w.nii.gz")


@pytest.fixture(scope="module")
def segmented(head):
    return segment_head([head])


def test_deep_grey_is_grey_and_eyes_and_muscle_stay_out(segmented):
    assert at(segmented, "GM", DEEP_GREY).min() > 0.6
    assert at(segmented, "WM", WHITE).min() > 0.9
    assert (at(segmented, "GM", OUTSIDE) + at(segmented, "WM", OUTSIDE)).max() == 0
    assert segmented.template_dice > 0.75
    assert segmented.bare_white_matter < 0.06
    assert volume_change(segmented.warp.forward).data.min() > 0


@pytest.mark.parametrize("degrees", [30, 110])
def test_the_pose_does_not_matter(head, segmented, degrees):
    assert segment_head([head.moved(pose(degrees, [50, -50, 37]))]).volumes_ml() == pytest.approx(
        segmented.volumes_ml(), rel=0.02
    )


def test_own_mask_and_settings(head, segmented):
    left = head.with_data((head.grid.positions()[..., 0] < 45).astype("f4"))
    result = segment_head([head], SegmentationOptions(gaussians=(2, 2, 2, 3), mrf=0, cleanup="thorough", mask=left))
    assert not result.probabilities["GM"].data[left.data == 0].any()
    assert result.volumes_ml()["WM"] == pytest.approx(
        (segmented.probabilities["WM"].data * left.data).sum() * 0.008, rel=0.12
    )


def test_a_textured_ball_is_no_brain(head):
    radius = np.linalg.norm(head.grid.positions() - head.grid.centre, axis=-1)
    texture = 1 + 8 * gaussian(np.random.default_rng(1).normal(size=radius.shape), 2.5)
    with pytest.raises(NoBrainError):
        segment_head([head.with_data(((radius < 85) * texture).clip(0))])


def test_ants_applies_the_stored_transforms_as_we_do(head, segmented, tmp_path):
    import ants

    paths, template = (tmp_path / "there.h5", tmp_path / "back.h5"), default_template().t1w
    write_warp(segmented.warp, *paths)
    warp = read_warp(*paths)
    for name, image in (("head", head), ("template", template)):
        write_image(image, tmp_path / f"{name}.nii")
    subject, standard = (ants.image_read(str(tmp_path / f"{name}.nii")) for name in ("head", "template"))
    there, back = (
        ants.apply_transforms(standard, subject, str(paths[0])),
        ants.apply_transforms(subject, standard, str(paths[1])),
    )
    brain = default_template().brain.data > 0
    np.testing.assert_allclose(
        there.numpy()[brain], warp.to_template(head, template.grid, fill=0).data[brain], atol=0.5
    )
    brain = segmented.brain_mask.data
    np.testing.assert_allclose(back.numpy()[brain], warp.to_subject(template, head.grid).data[brain], atol=1e-3)
    points = template.grid.positions()[default_template().brain.data > 0]
    returned = warp.template_points(warp.subject_points(template.grid)[default_template().brain.data > 0])
    assert np.percentile(np.linalg.norm(returned - points, axis=1), 99) < 0.5


def test_rigid_registration_is_good_to_a_fifth_of_a_millimetre(shared):
    """A real head against itself with inverted contrast, another bias and a known movement.

    ANTs' "Rigid" with its defaults is off by 0.48 mm on this pair.
    """
    fine = read_image(shared / "data/heads/sub-prisma/anat/sub-prisma_T1w.nii.gz")
    fixed, truth = coarsen(fine, 2), pose(9, [7, -5, 4])
    other = fine.with_data(
        np.interp(fine.data, np.percentile(fine.data[fine.data > 0], [30, 55, 95]), [0, 900, 400]).astype("f4")
    )
    moving = resample(coarsen(other, 1.4), fixed.grid, np.linalg.inv(truth), fill=0)
    moving = moving.with_data(moving.data * np.exp(moving.grid.positions()[..., 1] / 200))
    points = fixed.grid.positions()[fixed.data > fixed.data.mean()][::50]
    misses = transform_points(register_rigid(fixed, moving).transform - truth, points)
    assert np.linalg.norm(misses, axis=1).mean() < 0.22


def test_the_warped_head_resembles_the_template(head, segmented, tmp_path):
    """The correlation after N4 has removed the bias. ANTs' "SyN" with its defaults reaches 0.69 on these two brains."""
    import ants

    template = default_template()
    write_image(head.with_data(head.data * segmented.brain_mask.data), tmp_path / "head.nii")
    brain = ants.image_read(str(tmp_path / "head.nii"))
    even = ants.n4_bias_field_correction(brain, brain.threshold_image(1e-6)).numpy()
    warped = segmented.warp.to_template(head.with_data(even), template.t1w.grid, fill=0).data
    inner = (template.brain.data > 0) & (template.distance.data < -4)
    assert np.corrcoef(warped[inner], template.t1w.data[inner])[0, 1] > 0.84


def test_reorient_changes_only_the_headers_of_copies(head, tmp_path):
    turned = head.moved(pose(30, [50, -50, 37]))
    write_image(turned, tmp_path / "t1.nii.gz")
    scaled = nib.Nifti1Image(head.data / 7, turned.affine, dtype="i2")
    scaled.to_filename(tmp_path / "other.nii")
    assert run("reorient", tmp_path / "t1.nii.gz", tmp_path) == 2
    assert run("reorient", tmp_path / "t1.nii.gz", tmp_path / "new", "--others", tmp_path / "other.nii") == 0
    matrix, inverse = (np.loadtxt(tmp_path / f"new/reorient{name}.txt") for name in ("", "_inverse"))
    np.testing.assert_allclose(
        [matrix @ inverse, np.pad(matrix[:3, :3] @ matrix[:3, :3].T, (0, 1)) + np.diag([0, 0, 0, 1])],
        [np.eye(4)] * 2,
        atol=1e-6,
    )
    old, new = nib.load(tmp_path / "other.nii"), nib.load(tmp_path / "new/other.nii")
    np.testing.assert_array_equal(new.get_fdata(), old.get_fdata())
    np.testing.assert_allclose([new.get_sform(), new.get_qform()], [matrix @ old.affine] * 2, atol=1e-3)
    ventricles = sample(Image(head.data, new.affine), np.array([[-7, 5, 16], [7, 5, 16], [-24, 0, 30], [24, 0, 30]]))
    assert ventricles[:2].max() < 0.7 * ventricles[2:].min()


def test_reorient_to_a_head_of_ones_own(head, tmp_path):
    coarse, wanted = coarsen(head, 2.5), pose(-20, [4, 9, -6])
    write_image(coarse.moved(wanted), tmp_path / "template.nii")
    write_image(coarse.moved(pose(70, [50, -50, 37])), tmp_path / "t1.nii")
    assert run("reorient", tmp_path / "t1.nii", tmp_path / "new", "--template", tmp_path / "template.nii") == 0
    np.testing.assert_allclose(nib.load(tmp_path / "new/t1.nii").affine, wanted @ coarse.affine, atol=0.3)
