"""The subject's report: its mosaics, its quality table and its flicker."""

import io
import shutil

import numpy as np
import PIL.Image
import pytest

from bids_qmri.imaging.image import Grid, Image
from bids_qmri.report.mosaic import MOSAIC_PIXELS, View
from bids_qmri.report.quality_table import quality_rows
from tests import studies
from tests.inversions import write_mp2rage
from tests.studies import run
from tests.viewer.browser import chromium


def test_a_mosaic_has_many_slices_with_left_on_the_left_and_up_on_top(oblique):
    grid = Grid((60, 90, 50), oblique)
    view = View.of_grid(grid)
    right, front, up = (view.mosaic(Image(each, oblique)) for each in np.moveaxis(grid.positions(), -1, 0))
    assert len({tile.points[0, 0].tobytes() for tile in view.tiles}) >= 12
    assert right.shape[1] <= MOSAIC_PIXELS
    for tile in view.tiles:
        y, x = tile.top + len(tile.points) // 2, tile.left + tile.points.shape[1] // 2
        across = right if tile.letters == "LR" else front
        upward = front if tile.top == 0 else up
        assert across[y, x + 5] > across[y, x]
        assert upward[y - 5, x] > upward[y, x]
    assert len(View.of_grid(Grid((60, 90, 1), oblique)).tiles) == 1


@pytest.mark.parametrize(
    ("pd_error", "shift", "median"), [(0.03, 2.0, 1.0), (0.09, 14.0, 1.5)], ids=["sound", "faulty"]
)
def test_quality_figures_are_marked_only_outside_their_ranges(pd_error, shift, median):
    quality = {
        "PDError": pd_error,
        "Motion": {"T1w": {"ShiftMM": shift, "TurnDegrees": 1.0, "EdgeAgreement": 0.8}},
        "Medians": {"R1map": {"GM": 0.6, "WM": median}},
        "PlausibleMedians": {"R1map": {"WM": [0.78, 1.3]}},
    }
    rows = quality_rows(quality)
    assert [row.expected for row in rows] == [
        "WM 0.78 to 1.3",
        "at most 0.06",
        "at most 10",
        "at most 8",
        "at least 0.35",
    ]
    assert [row.outside for row in rows] == [pd_error > 0.05] * 3 + [False] * 2
    small = {"VolumesML": {"GM": 250.0, "WM": 170.0, "CSF": 400.0}}
    assert [quality_rows(small | {"InfantContrast": infant})[0].outside for infant in (False, True)] == [True, False]
    assert all(row.remedy.endswith(".") for row in rows)


def test_other_kinds_of_scan_have_their_pictures(study, with_figures):
    write_mp2rage(study)
    for number, time in enumerate((0.05, 0.3, 0.7, 1.4, 3.0), 1):
        signal = abs(studies.AMPLITUDE * (1 - 1.9 * np.exp(-time * studies.R1)))
        studies.save(study.root / f"sub-02/anat/sub-02_inv-{number}_IRT1", signal, InversionTime=time)
    studies.save(study.root / "sub-03/fmap/sub-03_TB1map", 100 * studies.B1)
    assert study.run() == 0
    for subject, name in (("01", "uniform"), ("02", "T1map"), ("03", "TB1map")):
        (path,) = study.out.glob(f"sub-{subject}/figures/*_{name}.*")
        assert np.asarray(PIL.Image.open(path)).std() > 20


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_maps_come_first_and_the_alignment_flickers_or_is_held(study, with_figures):
    study.mpm()
    assert run(study.root, study.out, "participant", "--maps-only", "--skip-bids-validation") == 0
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.goto((study.out / "sub-01.html").as_uri())
        headings = page.locator("h3").all_inner_texts()
        assert headings[:2] == ["Maps", "Quality"]
        assert headings[-2:] == ["Inputs and protocol", "Corrections"]
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert page.evaluate("document.getAnimations().length") == 1
        halves = np.hsplit(np.asarray(PIL.Image.open(study.out / "sub-01/figures/sub-01_alignment.jpg"), float), 2)
        for index, label in enumerate(("Hold the first", "Hold the second")):
            page.get_by_label(label).check()
            assert page.evaluate("document.getAnimations().length") == 0
            seen = PIL.Image.open(io.BytesIO(page.locator(".flicker").screenshot())).convert("RGB")
            misses = [abs(np.asarray(seen.resize(half.shape[1::-1])) - half).mean() for half in halves]
            assert np.argmin(misses) == index
        page.get_by_label("Flicker").check()
        assert page.evaluate("document.getAnimations().length") == 1
