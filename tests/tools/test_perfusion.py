"""The perfusion commands follow the sidecar, or say why they cannot."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_qmri.cli.main import main

FLOW, BLOOD_T1, EFFICIENCY = 60, 1.65, 0.8
COMMON = {
    "MagneticFieldStrength": 3, "MRAcquisitionType": "3D", "M0Type": "Included", "RepetitionTimePreparation": 20,
    "LabelingEfficiency": EFFICIENCY, "BackgroundSuppression": False,
}  # fmt: skip
PCASL = {"ArterialSpinLabelingType": "PCASL", "PostLabelingDelay": 1.8, "LabelingDuration": 1.5}
PASL = {"ArterialSpinLabelingType": "PASL", "PostLabelingDelay": 1.7, "BolusCutOffDelayTime": 0.6}


def inflow(seconds, ages):
    """Control minus label for an M0 of 1000, from blood that flowed in for so long and was labelled so long ago."""
    return 2 * EFFICIENCY * 1000 / 0.9 * FLOW / 6000 * seconds * np.exp(-np.asarray(ages) / BLOOD_T1).mean()


CONTINUOUS = inflow(1.5, 1.8 + (np.arange(1000) + 0.5) / 1000 * 1.5)


@pytest.fixture
def save(tmp_path, monkeypatch, oblique):
    """Saves volumes by type, each a number or one for each slice. Most of the image is noisy air."""
    monkeypatch.chdir(tmp_path)

    def save(volumes, sidecar, subject=1):
        data = np.random.default_rng(0).uniform(0, 3, (8, 3, 2, len(volumes))).astype("f4")
        for index, (_, value) in enumerate(volumes):
            data[:3, ..., index] = value
        nib.save(nib.Nifti1Image(data, oblique), f"sub-{subject}_asl.nii")
        Path(f"sub-{subject}_asl.json").write_text(json.dumps(COMMON | sidecar))
        Path(f"sub-{subject}_aslcontext.tsv").write_text("\n".join(["volume_type", *(kind for kind, _ in volumes)]))

    return save


def pairs(*differences):
    return [("m0scan", 1000), *(each for step in differences for each in (("control", 900), ("label", 900 - step)))]


def run(method, flags=""):
    return main(["perfusion", method, "sub-1_asl.nii", "out", *flags.split()])


def tissue(name):
    return nib.load(f"out/{name}.nii.gz").get_fdata()[:3]


def test_split_allows_for_the_delay(save, capsys):
    save(pairs(CONTINUOUS, 1.5 * CONTINUOUS), PCASL | {"RepetitionTimePreparation": [20, 4, 4, 4, 4]})
    assert run("split") == run("split", "--t1 1.3 --first control") == 0
    assert tissue("cbf")[0, 0, 0] == pytest.approx([FLOW, 1.5 * FLOW], rel=1e-4)
    assert tissue("cbf_mean") == pytest.approx(1.25 * FLOW, rel=1e-4)
    assert json.loads(Path("out/cbf.json").read_text())["RepetitionTime"] == 8
    assert "warning" not in capsys.readouterr().err
    assert run("split", "--first label") == 0
    assert "contradicts" in (messages := capsys.readouterr().err) and "swapped" in messages


def test_split_allows_for_labelling_that_reaches_no_steady_state(save):
    t1, exchange, control, label = 1.6, FLOW / 6000 / 0.9, 0.0, 0.0
    for step in range(3000):  # the Bloch equation with flow, over a TR of 3 s whose last second is labelled
        control += 1e-3 * ((1 - control) / t1 + exchange * (1 - control))
        label += 1e-3 * ((1 - label) / t1 + exchange * (1 - 2 * EFFICIENCY * (step >= 2000) - label))
    timing = {"PostLabelingDelay": 0, "LabelingDuration": 1, "RepetitionTimePreparation": 3}
    save([("control", 1000 * control), ("label", 1000 * label)], PCASL | timing)
    assert run("split", "--t1 1.6") == 0
    assert tissue("cbf_mean") == pytest.approx(FLOW, rel=0.01)


@pytest.mark.parametrize(("method", "name"), [("asl", "cbf"), ("split", "cbf_mean")])
@pytest.mark.parametrize(
    ("technique", "seconds"),
    [("QUIPSS", (1.1, 1.3)), ("quipss I", (1.1, 1.3)), ("QUIPSS-II", (0.6, 0.6)), ("Q2TIPS", (0.6, 0.6))],
)
def test_each_cut_off_has_its_own_bolus(save, capsys, method, name, technique, seconds):
    slices = {"MRAcquisitionType": "2D", "SliceTiming": [0, 0.2], "BolusCutOffTechnique": technique}
    save(pairs(np.array([inflow(seconds[0], 1.7), inflow(seconds[1], 1.9)])), PASL | slices)
    assert run(method) == 0
    assert tissue(name) == pytest.approx(FLOW, rel=1e-4) and "warning" not in capsys.readouterr().err


@pytest.mark.parametrize("method", ["asl", "split"])
@pytest.mark.parametrize(
    ("sidecar", "status", "message"),
    [
        (PASL | {"BolusCutOffTechnique": "own"}, 2, "BolusCutOffTechnique"),
        (PASL | {"BolusCutOffFlag": "false"}, 2, "BolusCutOffFlag"),
        (PASL | {"PostLabelingDelay": 0.5}, 2, "whole inversion time"),
        (PASL, 0, "no BolusCutOffTechnique"),
        (PCASL | {"BolusCutOffFlag": True}, 2, "only PASL"),
        (PCASL | {"ArterialSpinLabelingType": "VSASL"}, 2, "VSASL"),
        (PCASL | {"LookLocker": True}, 2, "LookLocker"),
        (PCASL | {"M0Type": "Absent"}, 2, "M0Type"),
        (PCASL | {"PostLabelingDelay": [0, 1, 1, 2, 2]}, 2, "several values of PostLabelingDelay"),
        (PCASL | {"EchoTime": [0.01, 0.01, 0.01, 0.03, 0.03]}, 2, "several values of EchoTime"),
        (PCASL | {"FlipAngle": [30, 90, 90, 90, 90]}, 0, "FlipAngle is 30 for M0"),
    ],
)
def test_what_the_model_does_not_describe_is_named(save, capsys, method, sidecar, status, message):
    save(pairs(CONTINUOUS, CONTINUOUS), sidecar)
    assert run(method) == status and message in capsys.readouterr().err


def test_a_scaled_difference_is_named_and_the_flag_mends_it(save, capsys):
    save([("deltam", 96 * CONTINUOUS), ("m0scan", 1000)], PCASL | {"Manufacturer": "GE", "NumberOfExcitations": 3})
    assert run("asl") == 0
    assert "--m0-scale" in (messages := capsys.readouterr().err) and "here 96" in messages
    assert run("asl", "--m0-scale 96") == 0
    assert tissue("cbf") == pytest.approx(FLOW, rel=1e-4) and "warning" not in capsys.readouterr().err


@pytest.mark.parametrize("scale", [0.1, 10])
@pytest.mark.parametrize(("method", "sidecar"), [("asl", PCASL), ("split", PCASL), ("split --t1 0.5", {})])
def test_a_median_that_no_tissue_has_draws_a_warning(save, capsys, method, sidecar, scale):
    save(pairs(scale * CONTINUOUS), sidecar)
    assert run(*method.split(maxsplit=1)) == 0 and "not plausible" in capsys.readouterr().err


def test_cmro2_of_delayed_runs_with_two_echo_times(save, capsys):
    for subject, echo_time, flow, oxygen in ((1, 0.02, 1.5, 1), (2, 0.03, 1.4, 1.15)):
        bold = 1 + 4 * echo_time * (1 - flow**-1.12 * oxygen**1.5)
        active = [("control", 900 * bold), ("label", (900 - flow * CONTINUOUS) * bold)]
        save([*pairs(CONTINUOUS), *active], PCASL | {"EchoTime": echo_time}, subject)
    command = "perfusion cmro2 sub-1_asl.nii sub-2_asl.nii out --baseline 1 --stimulation 2 --calibration-baseline"
    assert main(f"{command} 1 --hypercapnia 2".split()) == 0 and "warning" not in capsys.readouterr().err
    assert tissue("cmro2_ratio") == pytest.approx(1.15, rel=1e-3) and tissue("M") == pytest.approx(0.12, rel=1e-3)
    assert main(f"{command} 2 --hypercapnia 1".split()) == 0 and "M is unknown" in capsys.readouterr().err


def test_the_real_series_is_plausible_and_both_commands_agree(shared, tmp_path, capsys):
    series = shared / "data/asl/sub-01/perf/sub-01_acq-pcasl_asl.nii.gz"
    for method in ("asl", "split"):
        assert main(["perfusion", method, str(series), str(tmp_path / method)]) == 0
    warnings = [line for line in capsys.readouterr().err.splitlines() if "warning" in line]
    assert all("still in arteries" in line for line in warnings)
    whole, split = (nib.load(tmp_path / f"{name}.nii.gz").get_fdata() for name in ("asl/cbf", "split/cbf_mean"))
    np.testing.assert_allclose(split[np.isfinite(whole)], whole[np.isfinite(whole)], atol=0.02)
