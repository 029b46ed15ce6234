"""--qsm from files to outputs, on a ball with two spheres."""

import json
import logging

import nibabel as nib
import numpy as np
import pytest

import bids_qmri
from bids_qmri.errors import InputError
from bids_qmri.settings.app import Settings
from tests import studies
from tests.susceptibility.spheres import AFFINE, BALL, HERTZ, TIMES, contrasts, signal

TRUE = pytest.approx([0.2, -0.1], abs=0.008)
PARTS = {
    "mag": lambda values: 1000 * abs(values),
    "phase": lambda values: np.rint(np.angle(values) / np.pi * 4096).clip(-4096, 4095),
    "real": lambda values: 1000 * values.real,
    "imag": lambda values: 1000 * values.imag,
}


@pytest.fixture
def raw(tmp_path):
    return tmp_path / "raw"


def megre(raw, parts=("mag", "phase"), times=TIMES, run="", change=lambda values: values, **sidecar):
    sidecar = {key: value for key, value in ({"MagneticFieldStrength": 3} | sidecar).items() if value}
    for echo, (time, values) in enumerate(zip(times, change(signal(times=times)), strict=True), 1):
        for part in parts:
            path = raw / f"sub-01/anat/sub-01_{run}echo-{echo}_part-{part}_MEGRE"
            studies.save(path, PARTS[part](values), AFFINE, EchoTime=time, **sidecar)


def run(raw, *flags):
    out = raw.with_name("out")
    assert studies.maps_only(raw, out, *flags) == 0
    return out


def sidecar(out, name="Chimap"):
    return json.loads((out / f"sub-01/anat/sub-01_{name}.json").read_text())


def test_chimap_mask_field_sidecar_and_methods(raw, warned):
    megre(raw, change=np.conj, ImagingFrequency=3 * 42.577478 / 1.05)
    out = run(raw, "--qsm", "--phase-sign", "negative")
    chi = studies.load(out, "Chimap")
    assert contrasts(chi / 1.05) == TRUE
    assert (np.isfinite(chi) == studies.load(out, "desc-qsm_mask")).all()
    hertz = nib.load(out / "sub-01/fmap/sub-01_desc-total_fieldmap.nii.gz").get_fdata()
    assert np.nanmean(abs(hertz - HERTZ)[BALL]) < 0.2
    stated = {"Units": "ppm", "PhaseSign": "negative", "ReferenceRegion": "whole object", "FieldStrengthUsed": 2.8571}
    assert sidecar(out).items() >= stated.items()
    assert "mean of the whole object" in (out / "logs/CITATION.md").read_text()
    assert not warned()


def test_real_and_imaginary_parts_serve_without_magnitudes_and_runs_are_combined(raw, warned):
    megre(raw, ("real", "imag"), run="run-1_")
    megre(raw, ("mag", "real", "imag"), run="run-2_")
    out = run(raw, "--qsm", "--no-coregistration")
    assert contrasts(nib.load(out / "sub-01/anat/sub-01_Chimap.nii.gz").get_fdata()) == TRUE
    assert np.median(nib.load(out / "sub-01/anat/sub-01_run-1_R2starmap.nii.gz").get_fdata()[BALL]) == pytest.approx(
        20, rel=0.02
    )
    assert sidecar(out)["PhaseSignFrom"] == "assumed" and "assumed to be positive" in warned()


def test_a_single_echo_gives_a_chimap_alone(raw, warned):
    megre(raw, times=(0.012,))
    assert contrasts(studies.load(run(raw, "--qsm"), "Chimap")) == TRUE
    assert "single echo" in warned()


def test_a_thin_slab_keeps_its_other_maps_and_its_field(raw, warned):
    megre(raw, change=lambda values: values[..., 16:22])
    out = run(raw, "--qsm")
    assert "too thin" in warned() and not list(out.rglob("*Chimap*"))
    assert list(out.rglob("*R2starmap.nii.gz")) and list(out.rglob("*desc-total_fieldmap.nii.gz"))


@pytest.mark.parametrize(
    ("how", "reason"),
    [
        ({"parts": ("mag",)}, "needs a part-phase image"),
        ({"MagneticFieldStrength": None}, "MagneticFieldStrength is missing"),
        ({"ImagingFrequency": 297.2}, "disagree"),
    ],
)
def test_the_plan_says_why_there_is_no_chimap(raw, capsys, how, reason):
    megre(raw, times=TIMES[:2], **how)
    run(raw, "--qsm", "--dry-run")
    plan = capsys.readouterr().out
    assert "No Chimap was made" in plan and reason in plan


@pytest.mark.parametrize(("parts", "hints"), [(("mag", "phase"), 1), (("mag",), 0)])
def test_unused_phase_draws_one_hint(raw, caplog, parts, hints):
    megre(raw, parts, TIMES[:2])
    with caplog.at_level(logging.INFO):
        run(raw, "--dry-run")
    assert caplog.text.count("--qsm") == hints


def test_the_library_takes_phase_as_images_or_from_beside_its_paths(raw):
    values = np.moveaxis(signal(), 0, -1)
    magnitude, phase = (nib.Nifti1Image(each, AFFINE) for each in (abs(values), np.angle(values)))
    how = {"qsm": True, "maps_only": True}
    made = bids_qmri.fit_mpm(magnitude, phases=phase, echo_times=TIMES, field_strength=3, **how)
    assert contrasts(made.chi.get_fdata()) == TRUE
    megre(raw)
    assert contrasts(bids_qmri.fit_mpm(sorted(raw.rglob("*part-mag*.nii*")), **how).chi.get_fdata()) == TRUE
    moved = nib.Nifti1Image(np.angle(values), AFFINE + np.eye(4, k=3))
    made = bids_qmri.fit_mpm(magnitude, phases=moved, echo_times=TIMES, field_strength=3, **how)
    assert made.chi is None and made.r2star and "not on the grid" in " ".join(made.warnings)


@pytest.mark.parametrize(
    "given", [{"phase_sign": "negative"}, {"qsm": True, "qsm_reference": "csf", "maps_only": True}]
)
def test_settings_that_would_have_no_effect_are_refused(given):
    with pytest.raises(InputError, match="--qsm-reference"):
        Settings(**given)
