"""Morphometry against analytic arches."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.ndimage import gaussian_filter

from bids_qmri.anatomy.callosum.affine import read_affine
from bids_qmri.anatomy.callosum.fornix import detach_fornix
from bids_qmri.anatomy.callosum.measure import measure_callosum
from bids_qmri.anatomy.callosum.partitions import load_schemes
from bids_qmri.anatomy.template import default_template
from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Image
from bids_qmri.settings.callosum import CallosumSettings
from tests.anatomy.callosum.arches import ARCH, HOOKED, Arch


def measure(image, to_template=None, maps=None, csf=None, **settings):
    chosen = {f"callosum_{name}": value for name, value in ({"side_slices": 0} | settings).items()}
    return measure_callosum(image, CallosumSettings(**chosen), to_template, maps, csf)


def profile(callosum, spacing="distance"):
    return pd.DataFrame(callosum.profile).query("spacing == @spacing")


def parts(callosum, scheme):
    return pd.DataFrame(callosum.partitions).query("scheme == @scheme").set_index("name")


@pytest.mark.parametrize("arch", [ARCH, HOOKED], ids=["plain", "hooked"])
@pytest.mark.parametrize("voxel", [1, 2])
@pytest.mark.parametrize("fornix", [None, "tangent", "steep"])
def test_area_and_thickness_of_arches(arch, voxel, fornix):
    callosum = measure(arch.image(voxel, fornix))
    assert callosum.flags == []
    assert callosum.summary["area_mm2"] == pytest.approx(arch.area, rel=0.02)
    assert (callosum.summary["detached_mni_mm2"] > 50) == bool(fornix)
    points = profile(callosum)
    truth = arch.thickness_at(points.y_mni, points.z_mni)
    for surface in ("upper", "lower", "median"):
        assert abs(points[f"thickness_{surface}_mm"] - truth).max() < 0.3


@pytest.mark.parametrize("voxel", [1, 2])
def test_pointed_ends_are_not_thickened(voxel):
    arch = Arch(taper=15)
    ends = profile(measure(arch.image(voxel))).iloc[[0, -1]]
    assert abs(ends.thickness_median_mm - arch.thickness_at(ends.y_mni, ends.z_mni)).max() < 0.3


def test_native_measures_follow_the_affine(oblique):
    image, turn = HOOKED.image(), oblique / np.r_[np.linalg.norm(oblique[:3, :3], axis=0), 1]
    plain, uniform = measure(image).summary, measure(image, np.diag([0.9, 1.25, 1.25, 1]) @ turn).summary
    for key, power in (("area_mm2", 2), ("length_mm", 1), ("mean_thickness_mm", 1), ("area_mni_mm2", 0)):
        assert uniform[key] == pytest.approx(plain[key] / 1.25**power, rel=1e-9)
    stretched = measure(image, np.diag([1, 1.1, 0.8, 1]) @ turn)
    assert stretched.summary["area_mm2"] == pytest.approx(plain["area_mm2"] / 0.88, rel=1e-9)
    assert stretched.summary["length_mm"] == pytest.approx(plain["length_mm"] / 1.1, rel=1e-9)
    points = profile(stretched)
    top, front = points.loc[points.z_mni.idxmax()], points.loc[points.y_mni.idxmax()]
    assert top.thickness_median_mm == pytest.approx(top.thickness_median_mni_mm / 0.8, rel=0.01)
    assert front.thickness_median_mm == pytest.approx(front.thickness_median_mni_mm / 1.1, rel=0.01)


def test_spacings_are_even():
    callosum = measure(ARCH.image(), points=20)
    steps = {
        name: np.hypot(*np.diff(profile(callosum, name)[["y_mni", "z_mni"]], axis=0).T) for name in ("distance", "area")
    }
    assert steps["distance"].std() < 0.01 * steps["distance"].mean()
    thickness = profile(callosum, "area").thickness_median_mm.rolling(2).mean()[1:]
    np.testing.assert_allclose(steps["area"] * thickness, ARCH.area / 20, rtol=0.08)
    angles = profile(callosum, "angle")
    np.testing.assert_allclose(np.diff(np.degrees(np.arctan2(angles.z_mni - 6, angles.y_mni + 5))), 9, atol=0.3)
    assert profile(measure(ARCH.image(), points=20, centroid="mass"), "angle").z_mni.mean() > angles.z_mni.mean()


def test_partitions_cut_at_their_fractions():
    image = HOOKED.image()
    callosum, plane, y = measure(image), image.data[3], image.grid.positions()[3, :, 0, 1]
    front, back = callosum.summary["front_y_mni"], callosum.summary["back_y_mni"]
    assert back == pytest.approx(-43, abs=0.3)
    for scheme, bounds in {"HoferFrahm": [1 / 6, 1 / 2, 2 / 3, 3 / 4], "Chao": [1 / 3, 2 / 3, 3 / 4, 5 / 6]}.items():
        cuts = front - np.array(bounds) * (front - back)
        behind = np.interp([99, *cuts, -99], y + 0.5, plane.sum(1).cumsum())
        np.testing.assert_allclose(parts(callosum, scheme).area_mm2, -np.diff(behind), rtol=0.02)
        np.testing.assert_allclose(parts(callosum, scheme).back_y_mni[:4], cuts)
    witelson = parts(callosum, "Witelson")
    assert witelson.area_mm2.sum() == pytest.approx(callosum.summary["area_mm2"])
    bend = (HOOKED.line[:, 0] - HOOKED.thickness / 2).max()
    assert witelson.back_y_mni["genu"] == pytest.approx(bend, abs=0.6)
    assert witelson.area_mm2["rostrum"] == pytest.approx(
        np.clip(bend - y + 0.5, 0, 1) * (y > 0) @ plane[:, :22].sum(1), rel=0.15
    )
    assert parts(measure(ARCH.image()), "Witelson").area_mm2["rostrum"] < 1


def test_rotation_raises_the_genu():
    angle, tilt = np.radians(-13), np.eye(4)
    tilt[1:3, 1:3] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    level, undone = measure(HOOKED.image()), measure(HOOKED.image().moved(tilt), rotation=13)
    np.testing.assert_allclose(parts(undone, "Chao").area_mm2, parts(level, "Chao").area_mm2, rtol=0.01)


def test_threshold_is_lowered_until_the_pieces_join():
    callosum = measure(ARCH.image(gap=(-22, -17, 0.47)))
    assert (callosum.summary["threshold"], callosum.flags) == (0.45, ["threshold_lowered"])
    assert measure(ARCH.image(gap=(-36, -32, 0.47))).summary["length_mm"] == pytest.approx(76, abs=0.5)


def test_a_severed_callosum_has_no_thickness_in_its_gap():
    image = ARCH.image(gap=(-12, -2, 0))
    callosum = measure(image)
    assert "fragmented" in callosum.flags
    assert callosum.summary["area_mm2"] == pytest.approx(image.data[3].sum(), rel=0.02)
    assert profile(callosum).query("-10 < y_mni < -4").thickness_median_mm.isna().tolist() == [True] * 4
    assert measure(image, pieces=2).flags == []


def test_a_notch_is_not_taken_for_a_fornix():
    image = ARCH.image()
    image.data[:, 44:48, :42] = 0
    assert measure(image).summary["area_mm2"] == pytest.approx(image.data[3].sum(), rel=0.005)


@pytest.mark.parametrize("column", range(60, 110, 7))
def test_a_ray_that_grazes_the_upper_surface_cuts_nothing(column):
    forward, up = np.indices((200, 90)) - np.array([100, 10])[:, None, None]
    arch = (abs(np.hypot(forward, up) - 62) < 6) & (up >= 0)
    fraction = arch.astype(float)
    fraction[column, np.flatnonzero(arch[column])[-2]] = 0
    assert np.array_equal(detach_fornix(arch, fraction, 0.55)[0], arch)


@pytest.mark.parametrize("seed", range(12))
def test_nonsense_is_flagged(seed):
    image = ARCH.image()
    blobs = gaussian_filter(np.random.default_rng(seed).normal(size=image.data.shape), 1 + seed % 4)
    data = {0: 0 * blobs, 1: 0 * blobs + 1, 2: blobs * np.nan}.get(seed, np.clip(blobs / blobs.std() + seed / 12, 0, 1))
    assert measure(image.with_data(data), maps={"map": image}).flags


def test_a_tracing_on_one_slice_is_measured_there():
    image = ARCH.image().moved(np.eye(4) + np.eye(4, k=3) * 0.5)
    image.data[np.arange(7) != 3] = 0
    callosum = measure(image, side_slices=1)
    assert (callosum.flags, callosum.summary["slices"]) == ([], 1)
    assert callosum.summary["area_mm2"] == pytest.approx(ARCH.area, rel=0.01)


@pytest.mark.parametrize("voxel", [1, 2])
def test_samples_are_free_of_csf(voxel):
    white = ARCH.image(voxel)
    truth = 1 + 0.002 * white.grid.positions()[..., 1]
    maps = {"R1": white.with_data(white.data * truth + (1 - white.data) * 0.25)}
    callosum = measure(white, maps=maps, csf=white.with_data(1 - white.data))
    points = profile(callosum)[1:-1]
    np.testing.assert_allclose(points.R1, 1 + 0.002 * points.y_mni, rtol=0.015)
    table = parts(callosum, "Chao")
    assert (table.R1_q1 < table.R1_median).all() and table.R1_mean.is_monotonic_decreasing
    assert profile(measure(white, maps=maps, detrend=True)).R1.std() < 0.1 * points.R1.std()


def test_samples_are_not_chosen_by_their_own_noise():
    image = ARCH.image()
    noisy = image.with_data(image.data * np.random.default_rng(0).uniform(0.6, 1, image.data.shape))
    assert measure(noisy, maps={"map": noisy}).summary["map_mean"] == pytest.approx(0.8, rel=0.03)


def test_the_template_prior_has_a_whole_callosum():
    summary = measure(default_template().priors["WM"], side_slices=1).summary
    assert 70 < summary["length_mm"] < 82 and 550 < summary["area_mm2"] < 850


def test_a_cropped_callosum_is_flagged():
    image = ARCH.image()
    assert "truncated" in measure(Image(image.data[:, :85], image.affine)).flags


def test_schemes_can_be_replaced(tmp_path):
    path = tmp_path / "schemes.toml"
    path.write_text('[Chao]\nbounds = ["1/4", 0.5]')
    assert load_schemes(path)["Chao"].bounds == (0.25, 0.5)
    path.write_text("[Mine]\nbounds = [0.5, 0.25]")
    with pytest.raises(InputError, match=r"bounds of \[Mine\]"):
        load_schemes(path)


def test_affine_formats_agree(tmp_path):
    to_template = np.array([[2, 0, 0, 4], [0, 1, 0.5, 0], [0, 0, 1, -6], [0, 0, 0, 1.0]])
    np.savetxt(tmp_path / "plain.mat", to_template)
    parameters, centre = [0.5, 0, 0, 0, 1, 0.5, 0, 0, 1, 1, 3, 6], [2, 0, 0]  # the inverse in LPS, worked out by hand
    (tmp_path / "itk.txt").write_text(
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {' '.join(map(str, parameters))}\nFixedParameters: 2 0 0\n"
    )
    savemat(
        tmp_path / "ants.mat",
        {"AffineTransform_float_3_3": np.c_[parameters], "fixed": np.c_[centre] * 1.0},
        format="4",
    )
    native, template = np.diag([1, 1.2, 1, 1]), np.diag([-2.0, 2, 2, 1])
    voxels = np.linalg.inv(to_template @ native) @ template
    savemat(tmp_path / "x_sn.mat", {"Affine": voxels, "VF": {"mat": native}, "VG": {"mat": template}})
    savemat(tmp_path / "m.mat", {"M": to_template})
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_affine(path), to_template, atol=1e-9, err_msg=path.name)
    for text in ("1 2 3", "MATLAB 5.0", "0 0 0 0\n" * 4, "a b c d\n" * 4, ""):
        (tmp_path / "bad.mat").write_text(text)
        with pytest.raises(InputError, match="no affine"):
            read_affine(tmp_path / "bad.mat")


@pytest.mark.parametrize("fornix", [None, "tangent"])
def test_a_vessel_on_top_does_not_cost_the_body(fornix):
    callosum = measure(ARCH.image(fornix=fornix, vessel="above"))
    assert callosum.summary["area_mm2"] == pytest.approx(ARCH.area, rel=0.03)
    assert callosum.summary["pieces"] == 1


def test_warnings_say_what_was_found():
    assert measure(ARCH.image(vessel="front")).flags == ["appendage"]
    small = measure(ARCH.image().moved(np.diag([1, 0.65, 0.65, 1])), min_length=30)
    assert any("a part was missed" in warning for warning in small.warnings)
