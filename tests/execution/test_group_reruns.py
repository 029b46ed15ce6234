"""What a second group run keeps, replaces and names."""

import json
import shutil

import numpy as np
import pytest

from bids_qmri.errors import InputError, TransientError
from bids_qmri.execution import scheduling
from bids_qmri.workflows.group import subject
from tests.execution.tiny_group import group, stand_in_for_anatomy
from tests.studies import R1, contents, edit, maps_only, save, write_mpm

TEST = ("--permutations", 20, "--test", "group", "--model")
ROWS = "participant_id\tgroup\tage\n" + "".join(f"sub-0{n}\t{'ab'[n % 2]}\t{20 + n * 7 % 11}\n" for n in range(1, 8))


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    stand_in_for_anatomy(monkeypatch)


def write_r1(out, number, seed):
    noise = np.random.default_rng(seed).normal(0, 0.02, R1.shape)
    save(out / f"sub-0{number}/anat/sub-0{number}_R1map", R1 + noise, Units="1/s")


@pytest.fixture
def study(tmp_path, tmp_path_factory, quick, caplog):
    """Seven subjects' maps, with one test; a copy of what the first caller made."""
    first = tmp_path_factory.getbasetemp() / "seven"
    if not first.exists():
        (first / "raw").mkdir(parents=True)
        (first / "raw/participants.tsv").write_text(ROWS)
        for number in range(1, 8):
            write_r1(first / "out", number, seed=number)
        assert group(first / "raw", first / "out", *TEST, "group") == 0
        caplog.clear()
    shutil.copytree(first, tmp_path, dirs_exist_ok=True)
    return tmp_path / "raw", tmp_path / "out"


def models(out):
    sidecars = out.glob("group/stats/*_WM_R1map_t.json")
    return {path.name.partition("_WM")[0]: json.loads(path.read_text())["Model"] for path in sidecars}


def results(out):
    return contents(out / "group") | contents(next(out.glob("tpl-*")))


def test_another_model_inference_or_selection_is_another_test(study, warned):
    raw, out = study
    first = contents(out / "group/stats")
    assert group(raw, out, *TEST, "group + age") == group(raw, out, *TEST, "group", "--tfce") == 0
    assert group(raw, out, *TEST, "group", "--participant-label", *(f"0{n}" for n in range(1, 7))) == 0
    assert "no longer cover sub-07" in warned()
    assert group(raw, out, *TEST, "group+age", "--permutations", 30) == 0
    assert models(out) == {"group": "group", "group-2": "group+age", "group-3": "group", "group-4": "group"}
    assert first.items() <= contents(out / "group/stats").items()
    assert "OUTDATED" not in warned() and "Removed" not in warned()
    assert "sub-01, sub-02, sub-03" in (out / "group.html").read_text()


def test_a_name_is_chosen_and_its_reuse_is_announced(study, warned, capsys):
    raw, out = study
    assert group(raw, out, *TEST, "group + age", "--name", "main") == 0
    assert "replaced" not in warned()
    assert group(raw, out, *TEST, "group * age", "--name", "main") == 0
    assert "main (--model 'group + age' --test 'group') was replaced" in warned()
    assert models(out) == {"group": "group", "main": "group * age"}
    assert group(raw, out, *TEST, "group", "--name", "../up") == 2
    assert group(raw, out, *TEST, "group + age", "--dry-run") == 0
    assert "group/stats/group-2_*" in capsys.readouterr().out


def test_a_test_goes_only_when_a_map_that_it_tested_has_changed(study, warned):
    raw, out = study
    write_r1(out, 8, seed=8)
    (raw / "participants.tsv").write_text(ROWS.replace("age", "remark"))
    assert group(raw, out) == 0
    assert "test group" not in warned()
    (raw / "participants.tsv").write_text(ROWS.replace("sub-02\ta", "sub-02\tb"))
    assert group(raw, out, "--fwhm", 9) == 0
    assert "OUTDATED: participants.tsv" in warned() and "made with other settings" in warned()
    assert models(out) == {"group": "group"}
    write_r1(out, 3, seed=0)
    assert group(raw, out) == 0
    assert "sub-03_R1map.nii.gz has changed" in warned() and "group_clusters.tsv" in warned()
    assert not models(out)


@pytest.mark.parametrize(
    ("error", "kept"), [(MemoryError(), True), (TransientError("lost"), True), (InputError(scheduling.DIED), False)]
)
def test_only_a_lasting_failure_makes_the_group_smaller(study, monkeypatch, error, kept):
    raw, out = study
    before, work = results(out), subject._normalise

    def failing(member, *arguments):
        if member.subject == "sub-07":
            raise error
        work(member, *arguments)

    monkeypatch.setattr(subject, "_normalise", failing)
    assert group(raw, out, "--overwrite") == 1
    assert (results(out) == before) == kept
    assert ("those of an earlier run" in (out / "group.html").read_text()) == kept
    assert models(out) == {"group": "group"}


def test_a_lost_worker_leaves_the_group_as_it_was(study, monkeypatch):
    raw, out = study
    before = results(out)
    lose_last = lambda tasks, *_: [*(task(1) for task in tasks[:-1]), InputError("any words")]  # noqa: E731
    monkeypatch.setattr(scheduling, "run_on_cluster", lose_last)
    assert group(raw, out, "--scheduler", "slurm") == 1
    assert results(out) == before


@pytest.mark.parametrize(
    "name",
    ["sub-07/anat/sub-07_R1map.nii.gz", "sub-07/anat/sub-07_R1map.json", "logs/sub-07/sub-07_normalisation.json"],
)
def test_unfetched_content_leaves_the_group_as_it_was(study, name, warned, capsys):
    raw, out = study
    before = results(out)
    (out / name).unlink()
    (out / name).symlink_to("not-fetched")
    assert group(raw, out, *TEST, "group", "--prune") != 0
    assert results(out) == before
    assert "link to nothing" in warned() + capsys.readouterr().err


def test_absent_maps_shrink_the_group_only_with_prune(study, warned, capsys):
    raw, out = study
    before = results(out)
    shutil.rmtree(out / "sub-07")
    assert group(raw, out, *TEST, "group") == 1
    assert "They cover sub-07, whose maps have gone" in warned()
    assert group(raw, out, "--prune", "--dry-run") == 0
    assert "statistics-group: Would be removed" in capsys.readouterr().out
    assert results(out) == before
    assert group(raw, out, "--prune") == 0
    assert len((out / "group/qc.tsv").read_text().splitlines()) == 7
    assert not models(out)


def test_a_selected_visit_costs_nothing_of_the_other(tmp_path, warned):
    raw, out = tmp_path / "raw", tmp_path / "out"
    for label, session in ("11", "12", "21", "22"):
        write_mpm(raw, label, session, noise=3, seed=int(label + session))
    assert maps_only(raw, out) == group(raw, out) == 0
    before = contents(out)
    assert "group/reliability.tsv" in before
    assert group(raw, out, "--session-label", 1) == 0
    assert before.keys() <= contents(out).keys()
    assert group(raw, out) == 0
    assert contents(out) == before

    assert "have gone" not in warned()
    shutil.rmtree(raw / "sub-2")
    assert group(raw, out, "--prune") == 0
    assert "Raw data of sub-2_ses-1, sub-2_ses-2 have gone" in warned()
    edit(raw, "ses-1_acq-T1w", FlipAngle="?")
    assert maps_only(raw, out) == group(raw, out) == 1
    assert "The inputs of sub-1_ses-1_MPM have changed" in warned()
    assert contents(out / "group").items() <= {(name[6:], content) for name, content in before.items()}
