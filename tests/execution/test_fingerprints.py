"""A job runs again exactly when something that it reads has changed."""

from dataclasses import replace

import numpy as np
import pytest

from bids_qmri.dataset.records import fingerprint
from bids_qmri.execution import staging
from bids_qmri.settings.app import Settings
from bids_qmri.settings.declare import Stage, options
from tests.execution.tiny_group import group, stand_in_for_anatomy
from tests.studies import R1, load, maps_only, sidecar, write_mpm

# These choose or amend a job's files, which the fingerprint holds by their content.
CHOOSE_FILES = {"participant_label", "session_label", "bids_filter_file", "metadata", "derivatives", "exclude"}
CANNOT_CHANGE_A_RESULT = {
    "skip_bids_validation", "nprocs", "omp_nthreads", "mem_mb", "work_dir", "scheduler", "slurm_jobs", "overwrite",
    "prune", "dry_run", "notrack",
}  # fmt: skip
STAGES = {
    "MPM": Stage.MAPS,
    "visits": Stage.VISITS,
    "normalisation": Stage.NORMALISATION,
    "summary": Stage.SUMMARY | Stage.NORMALISATION,  # the normalised maps reach its fingerprint as files
}


def test_every_option_changes_a_fingerprint_or_is_known_not_to_matter():
    def fingerprints(settings):
        return [fingerprint([], settings.of_stage(stage)) for stage in Stage]

    usual, without_effect = fingerprints(Settings()), set()
    for option in options(Settings):
        changed = replace(Settings())
        object.__setattr__(changed, option.name, "another value")
        if fingerprints(changed) == usual:
            without_effect.add(option.name)
    assert without_effect == CHOOSE_FILES | CANNOT_CHANGE_A_RESULT


def test_a_job_reads_no_setting_that_its_stage_does_not_declare(tmp_path, monkeypatch):
    raw, out = tmp_path / "raw", tmp_path / "out"
    for session in "12":
        write_mpm(raw, session=session, b1="afi", noise=1)
    stand_in_for_anatomy(monkeypatch)
    publish, read = staging.publish_job, {}

    def publish_watched(ledger, record, *others):
        names = read.setdefault(record.suffix, set())
        with monkeypatch.context() as patch:
            watched = lambda self, name: names.add(name) or object.__getattribute__(self, name)  # noqa: E731
            patch.setattr(Settings, "__getattribute__", watched)
            return publish(ledger, record, *others)

    monkeypatch.setattr(staging, "publish_job", publish_watched)
    assert maps_only(raw, out) == group(raw, out) == 0
    assert "r2star_fit" in read["MPM"] and "fwhm" in read["normalisation"]
    for kind, stage in STAGES.items():
        undeclared = {each.name for each in options(Settings) if not each.stages & stage}
        assert not read[kind] & undeclared - CANNOT_CHANGE_A_RESULT, kind


def test_a_changed_value_in_the_metadata_file_makes_the_maps_anew(tmp_path):
    raw, out, values = tmp_path / "raw", tmp_path / "out", tmp_path / "values.toml"
    write_mpm(raw)
    for scale in (1, 1.1):  # R1 goes with the square of the angles
        values.write_text(f'["*flip-1*"]\nFlipAngle = {6 * scale}\n["*flip-2*"]\nFlipAngle = {20 * scale}\n')
        assert maps_only(raw, out, "--metadata", values) == 0
        assert np.median(load(out, "R1map") / R1) == pytest.approx(scale**2, abs=0.01)
    for name in ("Trio", "Prisma"):  # a value that no step reads still reaches the sidecars
        values.write_text(f'["*_MPM"]\nManufacturersModelName = "{name}"\n')
        assert maps_only(raw, out, "--metadata", values) == 0
        assert sidecar(out, "R1map")["ManufacturersModelName"] == name
