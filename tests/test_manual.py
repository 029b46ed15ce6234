"""The manual's commands and Python blocks, run as they are written, but with a coarser and shorter group level."""

import ast
import re
import shlex
import shutil
import subprocess
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import bids_qmri
from bids_qmri.anatomy.segment import dice
from bids_qmri.simulation.head import LOSS_CENTRE
from bids_qmri.simulation.study import SimulatedVisit, Simulation
from bids_qmri.workflows.group import paper, statistics
from tests.studies import COMMAND, contents, run

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```(?P<language>\w*)\n(?P<block>.*?)^```|^    (?P<command>\S[^\n]*)", re.M | re.S)
WITH_PYTHON = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text()]
OTHER_PAGES = [page for page in WITH_PYTHON if page.stem not in ("tutorial", "python")]  # those have their own tests
SET_UP = (["make", "demo"], [".", ".venv/bin/activate"])  # the fixture `folder` stands in for these


def quicker(words):
    """Flags that shorten a level. They come last, so the page's own must still be valid."""
    if words[3:4] == ["group"]:
        return ["--nprocs", 1, "--output-resolution", 3, *(["--permutations", 200] if "--model" in words else [])]
    if words[1:4] == ["tutorial/study", "tutorial/maps", "participant"]:
        return ["--nprocs", 1]  # other processes would draw figures
    return []


def open_viewer(words):
    with subprocess.Popen([*COMMAND, *words, "--no-browser"], stdout=subprocess.PIPE, text=True) as viewer:
        try:
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor)
            assert b"<canvas" in direct.open(viewer.stdout.readline().strip()).read()
        finally:
            viewer.terminate()


def follow(page, with_commands):
    """Returns the names that the Python blocks have defined, and how many examples ran."""
    names, count = {}, 0
    for example in EXAMPLE.finditer(page.read_text()):
        words = shlex.split(example["command"], comments=True) if with_commands and example["command"] else []
        if example["language"] == "python":
            exec(compile(example["block"], str(page), "exec"), names)
        elif words[:2] == ["bids_qmri", "view"]:
            open_viewer(words[1:])
        elif words and words not in SET_UP:
            assert words[0] == "bids_qmri"
            assert run(*words[1:], *quicker(words)) == 0, words
        else:
            continue
        count += 1
    return names, count


def test_the_tutorial_finds_the_planted_loss_and_warns_only_of_the_exclusion(tmp_path, monkeypatch, warned):
    monkeypatch.chdir(tmp_path)

    def draw_the_final_test(design, *others):
        if design.label == "final":
            paper.make_figures(design, *others)

    monkeypatch.setattr(statistics, "make_figures", draw_the_final_test)
    page = ROOT / "docs/tutorial.md"
    names, _ = follow(page, with_commands=True)
    assert warned().count("\n") == 0 and "Only 5 subject(s)" in warned()
    assert set(names["found"].hemisphere) == {"L"}
    assert all(Path(path).exists() for path in re.findall(r"`(tutorial/[^`]+)`", page.read_text()))
    largest = names["clusters"].sort_values("voxels").iloc[-1]
    assert (largest["map"], largest["tissue"]) == ("R1map", "WM")
    assert largest["mean_effect"] < 0
    assert np.linalg.norm(largest[["x", "y", "z"]].to_numpy(float) - LOSS_CENTRE) < 20


@pytest.fixture(scope="module")
def folder(tmp_path_factory, demo):
    """The raw data that `make demo` leaves, but with one subject and coarser voxels."""
    planned = subprocess.run(["make", "-n", "demo"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert ".venv/bin/bids_qmri demo demo-output" in planned
    folder = tmp_path_factory.mktemp("manual")
    shutil.copytree(demo / "raw", folder / "demo-output/raw", ignore=shutil.ignore_patterns("sub-02"))
    return folder


def test_the_readme_gives_with_all_threads_what_the_demo_gave_with_one(folder, demo, monkeypatch, with_figures):
    monkeypatch.chdir(folder)
    assert follow(ROOT / "README.md", with_commands=True)[1] >= 4
    assert (folder / "maps/group.html").exists()
    made, earlier = (contents(each / "sub-01") for each in (folder / "maps", demo / "derivatives"))
    assert {"anat/sub-01_label-GM_probseg.nii.gz", "figures/sub-01_alignment.jpg"} <= made.keys()
    assert [name for name in made if made[name] != earlier[name]] == []


def follow_python(page):
    names, count = follow(page, with_commands=False)
    assert count == page.read_text().count("```python")
    return names


@pytest.mark.parametrize("page", OTHER_PAGES, ids=lambda page: page.name)
def test_python_blocks(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    follow_python(page)


def test_the_library_leads_from_echoes_to_smoothed_maps(folder, monkeypatch):
    fitted, fit_mpm = [], bids_qmri.fit_mpm
    monkeypatch.setattr(bids_qmri, "fit_mpm", lambda **given: fitted.append(fit_mpm(**given)) or fitted[-1])
    monkeypatch.chdir(folder)
    names = follow_python(ROOT / "docs/python.md")
    truth = SimulatedVisit(folder / "demo-output/raw", "01", 1, Simulation(3)).truth
    maps, smoothed, white = fitted[0], names["smoothed"], truth.fractions[..., 1]
    assert np.nanmedian(maps.pd.get_fdata()[white > 0.95]) == pytest.approx(69, abs=1)
    for found in (names["tissues"], maps.tissues):
        assert dice(found.wm.get_fdata() > 0.5, white > 0.5) > 0.9
    assert np.median(smoothed.wm.get_fdata()[white > 0.95] / truth.r1[white > 0.95]) == pytest.approx(1, abs=0.06)
    assert np.nanmedian(smoothed.gm.get_fdata()) < 0.8


def test_the_messages_that_the_manual_explains_are_the_products():
    sources = [ast.parse(path.read_text()) for path in ROOT.glob("bids_qmri/**/*.py")]
    texts = "\n".join(str(node.value) for tree in sources for node in ast.walk(tree) if isinstance(node, ast.Constant))
    quoted = re.findall(r"^\| `([^`]+)`", (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    assert len(quoted) > 20
    assert [phrase for phrase in quoted if phrase not in texts] == []
