"""Runs that survive bad subjects, kills, full disks and each other."""

import errno
import json
import os
import random
import shutil
import subprocess
import time

import pytest

from bids_qmri.dataset import derivatives
from bids_qmri.execution import scheduling
from bids_qmri.settings.app import Settings
from tests.shortcuts import drawing_figures
from tests.studies import COMMAND, NO_BRAIN, contents, edit, maps_only, run, validator_errors, write_mpm

pytestmark = pytest.mark.slow
KILLS = int(os.environ.get("BIDS_QMRI_KILLS", 3))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two subjects, and the files of an undisturbed run; under `drawn` with figures, as other processes make them."""
    folder = tmp_path_factory.mktemp("study")
    for seed, label in enumerate(("01", "02")):
        write_mpm(folder / "raw", label, b1="afi", noise=5, seed=seed)
    assert maps_only(folder / "raw", folder / "out") == 0
    with drawing_figures():
        assert maps_only(folder / "raw", folder / "drawn") == 0
    return folder


@pytest.fixture
def raw(study, tmp_path):
    return shutil.copytree(study / "raw", tmp_path / "raw")


@pytest.fixture
def out(study, tmp_path):
    return shutil.copytree(study / "out", tmp_path / "out")


def start(raw, out, *flags):
    return subprocess.Popen([*COMMAND, raw, out, "participant", *NO_BRAIN, *flags], stderr=subprocess.PIPE, text=True)


def test_outputs_are_valid_traceable_and_free_of_local_paths(study):
    out = study / "drawn"
    assert validator_errors(out) == []
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    for image in out.glob("sub-*/*/*.nii.gz"):
        sources = json.loads(image.with_name(image.name.replace(".nii.gz", ".json")).read_text())["Sources"]
        assert sources
        assert all((out / links["raw"] / uri.removeprefix("bids:raw:")).exists() for uri in sources)
    assert not [name for name, content in contents(out).items() if content and str(study).encode() in content]


def test_one_bad_subject_stops_no_other(raw, tmp_path, caplog):
    edit(raw / "sub-01", "T1w", FlipAngle="<script>alert(1)</script>")
    assert maps_only(raw, tmp_path / "new") == 1
    assert (tmp_path / "new/sub-02/anat/sub-02_R1map.nii.gz").exists()
    assert "1 of 2 subject(s) finished, 1 failed" in caplog.text
    report = (tmp_path / "new/sub-01.html").read_text()
    assert "FlipAngle is &#39;&lt;script&gt;" in report
    assert report.count("<script") <= (tmp_path / "new/sub-02.html").read_text().count("<script")
    assert "<script>alert" not in report


def test_work_is_reused_only_while_inputs_settings_and_outputs_are_unchanged(raw, out):
    def recomputed(*flags):
        paths = [out / f"sub-{n}/anat/sub-{n}_R1map.nii.gz" for n in ("01", "02")]
        before = [path.stat().st_mtime_ns for path in paths]
        assert maps_only(raw, out, *flags) == 0
        return [path.stat().st_mtime_ns != old for path, old in zip(paths, before, strict=True)]

    assert recomputed("--fwhm", 3) == [False, False]
    edit(raw / "sub-01", "T1w", FlipAngle=21)
    assert recomputed() == [True, False]
    write_mpm(raw, "02", b1="afi", noise=5, seed=9)
    assert recomputed() == [False, True]
    (out / "sub-01/anat/sub-01_MTsat.nii.gz").unlink()
    assert recomputed() == [True, False]
    assert recomputed("--overwrite", "--participant_label", "sub-02") == [False, True]
    assert recomputed("--config", out / "logs/sub-01/participant.toml") == [False, False]
    assert recomputed("--small-angle") == [True, True]


def test_a_new_version_recomputes(raw, out, monkeypatch, caplog):
    monkeypatch.setattr("bids_qmri.dataset.records.__version__", "99")
    assert maps_only(raw, out) == 0
    assert "unchanged" not in caplog.text


def test_a_full_disk_is_explained_and_the_rerun_finishes(study, raw, tmp_path, monkeypatch, caplog):
    def full(image, path):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))

    with monkeypatch.context() as patch:
        patch.setattr(derivatives, "write_image", full)
        assert maps_only(raw, tmp_path / "out") == 1
    assert "No space left on device. Check free space" in caplog.text
    assert not list((tmp_path / "out").rglob("*.nii.gz"))
    assert maps_only(raw, tmp_path / "out") == 0
    assert contents(tmp_path / "out") == contents(study / "out")


@pytest.mark.parametrize("seed", range(KILLS))
def test_a_kill_at_a_random_moment_and_a_rerun_end_in_the_same_files(study, raw, tmp_path, seed, with_figures):
    rng, out, scratch = random.Random(seed), tmp_path / "out", tmp_path / "scratch"
    with start(raw, out, "-w", scratch) as process:
        for _ in range(rng.randint(1, 14)):
            process.stderr.readline()
        time.sleep(rng.uniform(0, 0.5) ** 2)
        process.kill()
    whole = contents(study / "drawn")
    assert all(whole[name] == content for name, content in contents(out).items() if name.startswith("sub-"))
    assert maps_only(raw, out, "-w", scratch) == 0
    assert contents(out) == whole
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("moves", [2, 3, 12, 30])
def test_dying_between_two_moves_is_repaired(study, raw, out, monkeypatch, moves):
    """The window that a random kill rarely hits: outputs half replaced."""
    replace, count = os.replace, iter(range(10**6))

    def dying(source, target):
        if ".staging" not in str(target) and next(count) >= moves + 2:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", dying)
        assert maps_only(raw, out, "--b1", "none") == 130
    assert maps_only(raw, out) == 0
    assert contents(out) == contents(study / "out")


def test_jobs_share_an_output_folder(study, raw, tmp_path):
    before = contents(raw)
    jobs = [start(raw, tmp_path / "out", "--participant-label", label) for label in ("01", "02", "01")]
    assert [job.communicate() and job.returncode for job in jobs] == [0, 0, 0]
    assert contents(raw) == before
    made, expected = (
        {k: v for k, v in contents(each).items() if "html" not in k} for each in (tmp_path / "out", study / "drawn")
    )
    assert made == expected


def test_processes_give_the_same_files(study, raw, tmp_path):
    assert maps_only(raw, tmp_path / "out", "--nprocs", 2) == 0
    assert contents(tmp_path / "out") == contents(study / "drawn")


def test_a_process_that_dies_takes_only_its_own_task(monkeypatch):
    monkeypatch.setattr(scheduling, "granted_cpus", lambda: 2)
    results = scheduling.run_each(eval, ["1 + 1", "__import__('os')._exit(9)", "2 + 2", "3 + 3"], Settings(), 100)
    assert [results[0], *results[2:]] == [2, 4, 6]
    assert "process died" in str(results[1])


def test_cpus_and_memory_are_shared_out(monkeypatch):
    monkeypatch.setattr(scheduling, "granted_cpus", lambda: 16)
    monkeypatch.setattr(scheduling, "granted_memory_mb", lambda: 64_000)
    assert scheduling.share_out(1, Settings(), 3000) == (1, 8)
    assert scheduling.share_out(50, Settings(nprocs=99), 3000) == (16, 1)
    assert scheduling.share_out(50, Settings(mem_mb="12G"), 3000) == (4, 4)
    assert scheduling.share_out(50, Settings(nprocs=6, omp_nthreads=2), 3000) == (3, 2)


@pytest.mark.parametrize("place", [".", "sub-01", "results"])
def test_the_input_is_never_an_output(raw, place, capsys):
    before = contents(raw)
    assert maps_only(raw, raw / place) == 2
    assert maps_only(raw, raw.parent / "new", "-w", raw / place) == 2
    assert capsys.readouterr().err.count("never written to") == 2
    assert contents(raw) == before


def test_nothing_starts_without_the_subject_or_into_raw_data(study, raw, out, capsys):
    assert maps_only(raw, out, "--participant-label", "03") == 2
    assert maps_only(study / "raw", raw) == 2
    assert run(raw, raw.parent / "empty", "group") == 2
    said = capsys.readouterr().err
    assert all(words in said for words in ("no folder sub-03", "may be raw data", "Run the participant level first"))
