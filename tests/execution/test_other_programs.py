"""The outputs in pybids, and both levels in git-annex."""

import shutil
import subprocess

import pytest

from tests import inversions
from tests.ellipsoid import Study
from tests.execution.pybids_check import assert_pybids_reads
from tests.execution.tiny_group import group, stand_in_for_anatomy
from tests.studies import contents, edit, maps_only, write_megre, write_mpm


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    stand_in_for_anatomy(monkeypatch)


def test_pybids_reads_mpm_mp2rage_visits_and_a_model(tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    inversions.write_mp2rage(Study(raw))
    write_mpm(raw, "02", "1", noise=1)
    for label, session in ("22", "31", "32", "41", "42"):
        write_megre(raw, f"0{label}", session)
        edit(raw / f"sub-0{label}/ses-{session}", "echo-3", EchoTime=0.015 + int(label + session) ** 2 / 1e6)
    assert maps_only(raw, out) == 0
    model = ("--model", "session", "--test", "session", "--permutations", 20, "--participant-label", "02", "03", "04")
    assert group(raw, out, *model) == 0
    assert list(out.glob("group/stats/*_t.nii.gz"))
    assert_pybids_reads(raw, out)


def annex(folder, *words):
    who = ("-c", "user.name=Test", "-c", "user.email=test@example.org")
    subprocess.run(["git", *who, *words], cwd=folder, check=True, capture_output=True)


def lock(folder):
    if not (folder / ".git").exists():
        annex(folder, "init")
        annex(folder, "annex", "init")
    annex(folder, "annex", "add", ".")


def without_git(folder):
    return {name: content for name, content in contents(folder).items() if not name.startswith(".git")}


@pytest.mark.skipif(not shutil.which("git-annex"), reason="needs git-annex")
def test_both_levels_run_on_locked_inputs_and_outputs(tmp_path, warned):
    raw, out, fresh = tmp_path / "raw", tmp_path / "out", tmp_path / "fresh"
    write_mpm(raw, noise=1)
    lock(raw)
    assert maps_only(raw, out) == group(raw, out) == 0
    lock(out)
    r1 = out / "sub-01/anat/sub-01_R1map.nii.gz"
    stored, before = r1.resolve(), r1.read_bytes()
    for folder in (out, fresh):
        assert maps_only(raw, folder, "--small-angle") == group(raw, folder) == 0
    assert stored.read_bytes() == before != r1.read_bytes()
    assert without_git(out) == contents(fresh)

    annex(raw, "annex", "drop", "--force", "sub-01/anat")
    assert maps_only(raw, out, "--small-angle", "--prune") != 0 and "git annex get" in warned()
    assert contents(out / "sub-01") == contents(fresh / "sub-01")
