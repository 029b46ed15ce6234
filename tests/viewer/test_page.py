"""Each group of features, driven through the page."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from nibabel.affines import apply_affine
from PIL import Image as Picture
from scipy.ndimage import center_of_mass

from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_image, write_image
from bids_qmri.models.decay import fit_decay
from bids_qmri.report.overlay import level_colors, parse_levels
from bids_qmri.settings.series import PictureSettings
from tests.studies import run

pytestmark = pytest.mark.slow
YELLOW, RED, CYAN = [255, 255, 0], [255, 0, 0], [0, 255, 255]


def shown_value(viewer):
    return float(viewer.text("value").split()[0])


def bright_spot(viewer, plane):
    """Where the white pixels are, right of and below the middle of the canvas."""
    white = (viewer.pixels(plane) == 255).all(axis=2)
    return np.sign(np.array(center_of_mass(white)) - np.array(white.shape) / 2)[::-1].tolist()


def test_planes_show_the_subjects_sides_whatever_the_order_of_the_voxels(view, tmp_path):
    affine = np.array([[0, 0, -3, 12], [2, 0, 0, -11], [0, -2.5, 0, 14], [0, 0, 0, 1.0]])
    data = np.full((12, 12, 9), 25, np.float32)
    data[9, 2, 7] = 100  # at x = -9, y = 7, z = 9: left, anterior, superior
    write_image(Image(data, affine), tmp_path / "spot.nii")
    with view(tmp_path / "spot.nii") as viewer:
        viewer.enter("voxel", "9 2 7")
        assert (viewer.value("position"), shown_value(viewer)) == ("-9.0, 7.0, 9.0", 100)
        viewer.press("h")
        assert [bright_spot(viewer, plane) for plane in ("axial", "coronal", "sagittal")] == [
            [-1, -1],
            [-1, -1],
            [1, -1],
        ]
        viewer.click("turn-left")
        assert bright_spot(viewer, "axial") == [-1, 1]
        viewer.drag("axial", *viewer.places("axial", (3, 2, 1)))
        assert viewer.value("voxel") == "3, 2, 1"
        viewer.click("turn-right", "radiological")
        assert bright_spot(viewer, "axial") == [1, -1]

        viewer.enter("low", 0)
        assert viewer.colors("axial", (5, 2, 4)).tolist() == [[64] * 3]
        viewer.page.fill("#gamma", "2")
        viewer.choose("colormap", "viridis")
        assert viewer.colors("axial", (5, 2, 4)).tolist() == [list(colormaps["viridis"](128, bytes=True)[:3])]
        viewer.drag("axial", (20, 100), (270, 100), button="right")
        assert (viewer.value("low"), viewer.value("high")) == ("-50", "150")
        viewer.enter("high", 100)
        viewer.enter("low", 200)
        assert "must be the lower" in viewer.text("status")

        viewer.enter("voxel", "9 2 7")
        viewer.press("B")
        area = (viewer.pixels("axial") == 255).all(axis=2).sum()
        viewer.page.fill("#zoom", "2")
        viewer.settle()
        assert (viewer.pixels("axial") == 255).all(axis=2).sum() == pytest.approx(4 * area, rel=0.15)
        viewer.page.hover("#axial")
        viewer.page.mouse.wheel(0, -100)
        viewer.page.wait_for_selector("#value:text-is('25')")
        assert viewer.value("voxel") == "9, 1, 7"
        with viewer.page.expect_download() as download:
            viewer.press("S")
        saved = np.array(Picture.open(download.value.path()).convert("RGB"))
        assert np.array_equal(saved[: len(viewer.pixels("sagittal")), :300], viewer.pixels("sagittal")[:, :300])
        viewer.press("?")
        assert viewer.page.is_visible("#keys") and "checkerboard" in viewer.text("keys")


def test_time_differences_and_extra_images(view, series, tmp_path):
    course = series.data[2, 4, 2]
    write_image(series.with_data(np.full(series.grid.shape, 7, np.float32)), tmp_path / "extra.nii.gz")
    with view(tmp_path / "in" / "run.nii") as viewer:
        viewer.enter("voxel", "2 4 2")
        for keys, index in ((["9", ">", ">"], 10), (["<"], 9), (["L"], 39)):
            viewer.press(*keys)
            assert shown_value(viewer) == pytest.approx(course[index], abs=0.01)
        common = viewer.value("high")
        viewer.enter("volume", 15)
        assert (viewer.value("high"), viewer.text("time-label")) == (common, "of 40, at 28 s")
        viewer.press("A", "1")
        assert float(viewer.value("high")) == pytest.approx(np.percentile(series.data[..., 0], 99.5), abs=0.06)

        viewer.enter("average", "11-20")
        assert shown_value(viewer) == pytest.approx(course[10:20].mean(), abs=0.01)
        viewer.enter("baseline", "1-10")
        assert shown_value(viewer) == pytest.approx(course[10:20].mean() - course[:10].mean(), abs=0.01)
        assert viewer.text("change") == f"Change {100 * (course[10:20].mean() / course[:10].mean() - 1):.3g} %"
        viewer.enter("baseline", "1-99")
        assert "from 1 to 40" in viewer.text("status")
        viewer.enter("baseline", "")

        viewer.pick("add", upload=tmp_path / "extra.nii.gz")
        assert (shown_value(viewer), viewer.value("voxel")) == (7, "2, 4, 2")
        assert viewer.traces("course")[0]["y"] == course.tolist()
        viewer.press("K")
        assert viewer.page.locator("#image option").all_text_contents() == ["run.nii"]
        viewer.pick("add", known="extra.nii.gz")
        assert shown_value(viewer) == 7


def test_graphs_and_saved_courses(view, series, tmp_path):
    with view(tmp_path / "in" / "run.nii") as viewer:
        assert viewer.page.locator("nav button:visible").count() == 7
        viewer.enter("voxel", "3 5 2")
        viewer.press("M", "M")
        assert viewer.traces("grid")[0]["x"].count(None) == 24
        box = viewer.page.locator("#grid").bounding_box()
        viewer.drag("grid", (0.7 * box["width"], 0.7 * box["height"]))  # one to the subject's right, one to the back
        assert viewer.value("voxel") == "2, 4, 2"
        assert viewer.traces("course")[0]["y"] == series.data[2, 4, 2].tolist()
        tick = viewer.page.locator("#course .xtick text", has_text="30").bounding_box()
        viewer.drag("course", (tick["x"] + tick["width"] / 2 - viewer.page.locator("#course").bounding_box()["x"], 90))
        assert viewer.value("volume") == "30"

        viewer.press("w")
        table = pd.read_csv(tmp_path / "out" / "voxel_2_4_2.tsv", sep="\t")
        assert np.allclose(table["mean"], series.data[2, 4, 2]) and table["time"].iloc[-1] == 78
        viewer.tab("graphs")
        viewer.click("draw")
        viewer.drag("axial", *viewer.places("axial", (1.5, 3.5, 2), (3.5, 3.5, 2), (3.5, 5.5, 2), (1.5, 5.5, 2)))
        viewer.save("save-region", "voxel_2_4_2")  # replacing is declined
        assert table.equals(pd.read_csv(tmp_path / "out" / "voxel_2_4_2.tsv", sep="\t"))
        viewer.page.once("dialog", lambda question: question.accept())
        viewer.save("save-region", "voxel_2_4_2")
        table = pd.read_csv(tmp_path / "out" / "voxel_2_4_2.tsv", sep="\t")
        assert np.allclose(table["mean"], series.data[2:4, 4:6, 2].mean(axis=(0, 1)))
        with viewer.page.expect_download() as download:
            viewer.click("save-graph")
        assert Picture.open(download.value.path()).size == (1800, 900)


def test_a_coarse_overlay_on_fine_anatomy(view, tmp_path):
    coarse = np.zeros((6, 6, 3), np.float32)
    coarse[1, 1, 1], coarse[4, 1, 1], coarse[1, 4, 1] = 10, -8, 2
    write_image(Image(coarse, np.diag([3.0, 3, 3, 1])), tmp_path / "map.nii")
    write_image(Image(np.zeros((16, 16, 7), np.float32), np.eye(4)), tmp_path / "anatomy.nii")
    voxels, black = [(3, 3, 3), (12, 3, 3), (3, 12, 3), (12, 12, 3)], [0, 0, 0]
    with view(tmp_path / "anatomy.nii", overlay=tmp_path / "map.nii", checkerboard=True) as viewer:
        assert viewer.page.is_checked("#checkerboard")
        viewer.press("O")
        viewer.tab("overlay")
        assert viewer.colors("axial", *voxels).tolist() == [YELLOW, CYAN, RED, black]
        viewer.enter("threshold", 3)
        assert viewer.colors("axial", *voxels).tolist() == [YELLOW, CYAN, black, black]
        viewer.press("h")
        solid = (viewer.pixels("axial") == YELLOW).all(axis=2).sum()
        viewer.press("O")
        assert (viewer.pixels("axial") == YELLOW).all(axis=2).sum() == pytest.approx(solid / 2, rel=0.05)
        viewer.press("O", "H")
        assert not viewer.colors("axial", *voxels).any()
        viewer.click("hide-overlay", *["add-level"] * 6)
        assert viewer.page.locator("#levels .row").count() == 9 and viewer.page.is_disabled("#add-level")
        viewer.page.locator("#levels [type=color]").nth(1).fill("#0000c8")
        viewer.page.fill("#opacity", "0.5")
        viewer.settle()
        assert viewer.colors("axial", voxels[1])[0] == pytest.approx([0, 0, 100], abs=1)


def saved_map(viewer, label, path):
    viewer.choose("image", label)
    viewer.save("save-map", path.name)
    return read_image(path).data


def test_the_live_overlay_equals_that_of_correlate(view, shared, tmp_path):
    bold = next((shared / "data" / "fmri").rglob("*_bold.nii.gz"))
    assert run("correlate", bold, tmp_path / "fim", "--voxel", 33, 19, 5) == 0
    r, intensity = (read_image(tmp_path / "fim" / f"{name}.nii.gz").data for name in ("correlation", "intensity"))
    shown = np.where(abs(r) >= 0.5, intensity, np.nan)
    expected = level_colors(parse_levels(PictureSettings().colors), shown).to_rgba(np.nan_to_num(shown).ravel())
    expected = 255 * expected.reshape(*shown.shape, 4)
    with view(shared / "data" / "fmri") as viewer:
        viewer.enter("voxel", "33 19 5")
        viewer.tab("fim")
        viewer.click("use-voxel")
        assert viewer.text("fim-summary").startswith(f"{np.isfinite(shown).sum()} voxels pass")
        viewer.press("h")
        for plane, axis, index in (("sagittal", 0, 33), ("coronal", 1, 19), ("axial", 2, 5)):
            voxels = np.argwhere(np.indices(r.shape)[axis] == index)
            voxels = voxels[(voxels[:, 1] > 2) & (voxels[:, 1] < 77)]  # clear of the side marks
            found, wanted = viewer.colors(plane, *voxels), expected[tuple(voxels.T)].astype(int)
            coloured = wanted[:, 3] > 0
            assert coloured.sum() > 20 and abs(found - wanted[:, :3])[coloured].max() <= 1
            assert np.array_equal(np.ptp(found, axis=1) > 30, coloured)
        for name, values in (("correlation", r), ("intensity", intensity)):
            np.testing.assert_array_equal(saved_map(viewer, f"FIM {name}", tmp_path / "out" / f"{name}.nii.gz"), values)
        viewer.pick("use-file", known="sub-02_task-oneback_events.tsv")
        viewer.enter("polort", 1)
        viewer.choose("image", "FIM correlation")
        assert shown_value(viewer) == pytest.approx(0.87, abs=0.01)


def test_references_and_orts(view, series, tmp_path):
    source, out = tmp_path / "in" / "run.nii", tmp_path / "out"
    np.savetxt(tmp_path / "ort.txt", series.data[8, 8, 2])
    np.savetxt(tmp_path / "short.txt", np.arange(7))
    flags = "--voxel", 2, 4, 2, "--voxel", 3, 5, 2, "--smooth-reference", "--polort", 2, "--skip", 3
    assert run("correlate", source, tmp_path / "fim", *flags, "--ort", tmp_path / "ort.txt") == 0
    expected = read_image(tmp_path / "fim" / "correlation.nii.gz").data
    with view(source, skip=3) as viewer:
        viewer.tab("fim")
        viewer.enter("voxel", "8 8 2")
        viewer.click("use-voxel", "make-ort")
        assert viewer.value("overlay") == ""
        viewer.click("use-voxel")
        assert "explain all of it" in viewer.text("fim-summary") and viewer.value("overlay") == ""
        for voxel, button in (("2 4 2", "use-voxel"), ("3 5 2", "add-voxel")):
            viewer.enter("voxel", voxel)
            viewer.click(button)
        viewer.click("smooth")
        viewer.enter("polort", 2)
        viewer.page.fill("#fim-threshold", "0.2")
        viewer.settle()
        assert viewer.text("fim-summary").startswith(f"{(abs(expected) >= 0.2).sum()} voxels")
        np.testing.assert_allclose(saved_map(viewer, "FIM correlation", out / "r.nii.gz"), expected, atol=1e-6)
        viewer.save("save-reference", "reference")
        assert (out / "reference.tsv").read_text() == (tmp_path / "fim" / "reference.tsv").read_text()
        viewer.pick("use-file", upload=tmp_path / "short.txt")
        assert "7 values for 40 volumes" in viewer.text("status")
    with view(source, reference=out / "reference.tsv", ort=(tmp_path / "ort.txt",), polort=2, threshold=0.2) as viewer:
        assert viewer.text("fim-summary").startswith(f"{(abs(expected) >= 0.2).sum()} voxels")


def test_dragging_the_boxcar(view, series, tmp_path):
    source = tmp_path / "in" / "run.nii"
    assert run("activation", "glm", source, tmp_path / "glm", "--stimulation", "11-20", "--fall", 1) == 0
    with view(source) as viewer:
        viewer.enter("voxel", "2 4 2")
        viewer.tab("boxcar")
        graph = viewer.page.locator("#course").bounding_box()

        def corner(number):
            box = viewer.page.locator("#course .scatterlayer .point").nth(number).bounding_box()
            return np.array([box["x"] + box["width"] / 2 - graph["x"], box["y"] + box["height"] / 2 - graph["y"]])

        assert viewer.value("stimulation") == "14-27"
        per_volume = (corner(2) - corner(1)) / 13
        for number, volumes in ((0, -3), (2, -7), (3, 1)):
            viewer.drag("course", corner(number), corner(number) + volumes * per_volume)
        assert [viewer.value(each) for each in ("stimulation", "rise", "fall")] == ["11-20", "0", "1"]
        viewer.click("fit-boxcar")
        assert viewer.colors("axial", (3, 5, 2)).tolist() == [YELLOW]
        change = saved_map(viewer, "Boxcar percent change", tmp_path / "out" / "change.nii.gz")
        np.testing.assert_array_equal(change, read_image(tmp_path / "glm" / "percent_change.nii.gz").data)
        assert shown_value(viewer) == pytest.approx(20, abs=1.5)
        viewer.enter("stimulation", "1-3,7-9,13-15,19-21,25-27,31-33,37-39")
        viewer.click("fit-boxcar")
        assert "upside down" in viewer.text("status")


def blob(centre):
    return np.exp(-((np.indices((40, 44, 7)).T - centre).T ** 2).sum(axis=0) / 8).astype(np.float32)


def test_registration_in_3d_and_by_slice(view, tmp_path, oblique):
    out, start, goal = tmp_path / "out", (14, 26, 3), (22, 17, 3)
    write_image(Image(blob(goal), oblique), tmp_path / "reference.nii")
    write_image(Image(blob(start), oblique), tmp_path / "source.nii")
    with view(tmp_path / "reference.nii", tmp_path / "source.nii") as viewer:
        viewer.press("h")
        viewer.tab("register")
        viewer.choose("source", "source.nii")
        assert viewer.colors("axial", start, goal).tolist() == [[255, 128, 0], [0, 128, 255]]
        viewer.drag("axial", *viewer.places("axial", start, goal))
        assert viewer.colors("axial", start, goal).tolist() == [[0, 0, 0], [255, 255, 255]]
        viewer.save("save-transform", "shift")
        landed = apply_affine(np.linalg.inv(oblique) @ np.loadtxt(out / "shift.txt") @ oblique, start)
        assert landed == pytest.approx(goal, abs=0.05)
        viewer.enter("turn-0", 5)
        viewer.enter("scale-1", 1.1)
        viewer.save("save-transform", "affine")
        viewer.click("reset-pose")
        viewer.pick("open-transform", known="affine.txt")
        assert [viewer.value(each) for each in ("turn-0", "scale-1")] == ["5", "1.1"]
        viewer.save("apply-transform", "affine")

        viewer.choose("scope", "each slice on its own")
        middle = np.array([19.5, 21.5, 3])
        turned = middle + np.array([-4.5 * 1.5 / 2, -5.5 * 2 / 1.5, 0])  # `start` after a quarter turn in mm
        viewer.choose("tool", "rotates")
        viewer.drag("axial", *viewer.places("axial", start, turned))
        assert float(viewer.value("turn-2")) == pytest.approx(90, abs=0.5)
        viewer.choose("tool", "scales up and down")
        viewer.drag("axial", *viewer.places("axial", (19.5, 31.5, 3), (19.5, 32, 3)))
        assert [float(viewer.value(f"scale-{axis}")) for axis in (0, 1)] == pytest.approx([1.05, 1], abs=0.01)
        viewer.enter("scale-0", 1)
        viewer.press("PageUp")
        assert viewer.value("turn-2") == "0"
        viewer.click("copy-previous")
        viewer.save("save-transform", "slices")
        viewer.save("apply-transform", "slices")
        viewer.choose("scope", "the whole volume, in 3D")
        viewer.pick("open-transform", known="slices.txt")
        assert viewer.value("scope") == "slice" and float(viewer.value("turn-2")) == pytest.approx(90, abs=0.5)
    moved = np.nan_to_num(read_image(out / "slices.nii.gz").data)
    for index, place in ((2, start), (3, turned), (4, turned)):
        assert center_of_mass(moved[..., index]) == pytest.approx(place[:2], abs=0.1)
    for name in ("affine", "slices"):
        again = tmp_path / f"{name}.nii.gz"
        assert run("series", "transform", tmp_path / "source.nii", again, "--transform", out / f"{name}.txt") == 0
        np.testing.assert_allclose(read_image(out / again.name).data, read_image(again).data, atol=1e-5)


def test_the_fit_behind_a_voxel_of_the_demo(view, demo, tmp_path):
    raw = shutil.copytree(demo / "raw", tmp_path / "raw", ignore=shutil.ignore_patterns("sub-02"))
    maps = tmp_path / "derivatives"
    assert run(raw, maps, "participant", "--maps-only", "--skip-bids-validation") == 0
    anat, voxel = maps / "sub-01" / "anat", (24, 40, 36)
    r2star, error = (read_image(anat / f"sub-01_{desc}R2starmap.nii.gz").data[voxel] for desc in ("", "desc-error_"))

    def look(viewer):
        viewer.enter("voxel", " ".join(map(str, voxel)))
        viewer.choose("image", "sub-01_R2starmap.nii.gz")
        row = viewer.page.locator("#parameters tr").first.locator("td").all_text_contents()
        assert row[::3] == ["R2*", "1/s"] and float(row[1]) == shown_value(viewer) == float(f"{r2star:.5g}")
        assert float(row[2].removeprefix("± ")) == float(f"{error:.2g}")
        return viewer.traces("decay")

    with view(maps) as viewer:
        assert viewer.page.title().startswith("sub-01_R1map.nii.gz")
        viewer.enter("voxel", " ".join(map(str, voxel)))
        air = [(3, row, 36) for row in range(6, 16)]
        assert "the object" in viewer.text("mask") and not viewer.colors("axial", *air).any()
        viewer.click("use-mask")
        assert viewer.colors("axial", *air).any()
        traces = look(viewer)
        assert viewer.text("fit-notes") == ""
    curves, points = traces[::2], traces[1::2]
    assert [(each["name"], len(each["y"])) for each in points] == [("PDw", 7), ("T1w", 6), ("MTw", 5)]
    refit = fit_decay(
        np.concatenate([each["y"] for each in points])[:, None], [np.divide(p["x"], 1000) for p in points]
    )
    assert refit.r2star[0] == pytest.approx(r2star, abs=2e-3)
    for curve, s0 in zip(curves, refit.s0[:, 0], strict=True):
        assert curve["y"] == pytest.approx(s0 * np.exp(-r2star * np.array(curve["x"]) / 1000), rel=1e-4)

    raw.rename(tmp_path / "elsewhere")
    with view(anat / "sub-01_R2starmap.nii.gz") as viewer:
        assert [bool(each["y"]) for each in look(viewer)] == [True, False] * 3
        assert "--raw DIR" in viewer.text("fit-notes")
    sidecar = json.loads((anat / "sub-01_acq-PDw_S0map.json").read_text())
    sidecar["CorrectionsApplied"]["Denoising"] = "mppca on magnitude"
    (anat / "sub-01_acq-PDw_S0map.json").write_text(json.dumps(sidecar))
    with view(maps, raw=tmp_path / "elsewhere") as viewer:
        assert look(viewer) == traces and "not what was fitted" in viewer.text("fit-notes")


def test_markup_in_names_and_sidecars_stays_text(view, series, tmp_path):
    name = "<img src=x onerror=alert(1)><b id=bold>&amp;"
    folder = (tmp_path / "in").rename(tmp_path / name)
    (folder / "run.nii").rename(folder / f"{name}.nii")
    (folder / f"{name}.json").write_text(json.dumps({"Units": "<i id=bold>"}))
    (folder / f"z{name}.nii").write_text("damaged")
    with view(folder, overlay=folder / f"{name}.nii") as viewer:
        assert viewer.page.locator("#image option").first.text_content() == f"{name}.nii"
        assert name in viewer.text("overlay-value") and name in viewer.page.title() and "<i id" in viewer.text("value")
        viewer.choose("image", f"z{name}.nii")
        assert f"z{name}.nii is truncated" in viewer.text("status")
        assert viewer.page.locator("img, #bold").count() == 0
