import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_qmri.cli.main import main


@pytest.fixture(autouse=True)
def save(tmp_path, monkeypatch, oblique):
    """Works in a scratch folder, and saves an array, or one time course for every voxel."""
    monkeypatch.chdir(tmp_path)

    def save(name, values, **sidecar):
        values = np.asarray(values, "f4")
        nib.save(nib.Nifti1Image(values if values.ndim > 2 else np.tile(values, (4, 3, 1, 1)), oblique), f"{name}.nii")
        if sidecar:
            Path(f"{name}.json").write_text(json.dumps(sidecar))

    return save


def run(command, *paths):
    return main([*command.split(), *map(str, paths)])


def read(name):
    assert "Units" in json.loads(Path(f"{name}.json").read_text())
    return nib.load(f"{name}.nii.gz").get_fdata()


def test_t2_from_sidecars_with_mask_and_clip(save):
    for index, time in enumerate([0.03, 0.01, 0.07, 0.12]):
        save(f"e{index}", [500 * np.exp(-time / 0.06) * (0.8 if index == 1 else 1)], EchoTime=time)
    save("mask", np.arange(12).reshape(4, 3, 1))
    assert run("fit t2 e0.nii e1.nii e2.nii e3.nii out --drop-first-echo --mask mask.nii") == 0
    assert np.isnan(read("out/T2map")[0, 0]) and read("out/T2map")[1:] == pytest.approx(0.06, rel=1e-4)
    assert run("fit t2 e0.nii e2.nii out --clip 0.05") == 0
    assert read("out/T2map") == pytest.approx(0.05)


def test_t1_and_adc(save, capsys):
    times = np.array([0.2, 0.6, 1.5, 4])
    save("vtr", 1 - np.exp(-times / 1.7))
    save("ir", 1 - 2 * np.exp(-times / 0.9), InversionTime=times.tolist())
    save("dwi", np.exp(-np.array([0, 1000]) * 7e-4))
    Path("dwi.bval").write_text("0 1000\n")
    assert run("fit t1 vtr.nii a --repetition-times 0.2,0.6,1.5,4") == run("fit t1 ir.nii b --signed") == 0
    assert run("fit adc dwi.nii c") == 0
    assert [read(name).mean() for name in ("a/T1map", "b/T1map", "c/ADC")] == pytest.approx([1.7, 0.9, 7e-4], rel=1e-4)
    assert run("fit t1 ir.nii d") == run("fit t1 vtr.nii d --repetition-times 200 600 1500 4000") == 2
    assert "--signed" in capsys.readouterr().err


def _labelled(flow, bold):
    """Control and label in the steady state of the Bloch equation with flow: T1 1.6 s, efficiency 0.8."""
    exchange = np.asarray(flow) / 6000 / 0.9
    return np.column_stack([bold, bold * (1 / 1.6 + (1 - 2 * 0.8) * exchange) / (1 / 1.6 + exchange)]).ravel()


def test_flow_and_cmro2_come_back(save):
    def response(flow, oxygen):
        return np.repeat([900, 900 * (1 + 0.08 * (1 - flow**-1.12 * oxygen**1.5))], 2)

    save("gas", _labelled([60, 60, 90, 90], response(1.5, 1)))
    save("task", _labelled([60, 60, 84, 84], response(1.4, 1.15)))
    flags = "--first control --efficiency 0.8"
    assert run(f"perfusion split task.nii a --t1 1.6 {flags}") == 0
    assert read("a/cbf")[0, 0, 0] == pytest.approx([60, 60, 84, 84], rel=1e-4)
    periods = "--calibration-baseline 1-2 --hypercapnia 3-4 --baseline 1-2 --stimulation 3-4"
    assert run(f"perfusion cmro2 gas.nii task.nii b {periods} {flags}") == 0
    assert run("perfusion cmro2-maps b/bold_ratio.nii.gz b/cbf_ratio.nii.gz b/M.nii.gz c") == 0
    found = [read(name).mean() for name in ("b/M", "b/cmro2_ratio", "c/cmro2_ratio")]
    assert found == pytest.approx([0.08, 1.15, 1.15], rel=1e-4)


@pytest.mark.parametrize("kind", ["PCASL", "PASL"])
def test_consensus_model_against_the_integrated_bolus(save, kind, capsys):
    series = np.empty((2, 2, 2, 3))
    for index, delay in enumerate([1.8, 2.1]):
        ages = np.full(1000, delay) if kind == "PASL" else delay + (np.arange(1000) + 0.5) / 1000 * 0.8
        difference = 2 * 0.7 * (1000 / 0.9) * (55 / 6000) * 0.8 * np.exp(-ages / 1.65).mean()
        series[:, :, index] = 1000 * (1 - np.exp(-4 / 1.3)), 700 - difference, 700
    sidecar = {"ArterialSpinLabelingType": kind, "M0Type": "Included", "MagneticFieldStrength": 3}
    sidecar |= {"LabelingDuration": 0.8, "BolusCutOffDelayTime": [0.8, 1.6], "LabelingEfficiency": 0.7}
    sidecar |= {"RepetitionTimePreparation": [4, 3, 3], "SliceTiming": [0, 0.3], "BolusCutOffTechnique": "Q2TIPS"}
    Path("sub-1_aslcontext.tsv").write_text("volume_type\nm0scan\nlabel\ncontrol\n")
    save("sub-1_asl", series, **sidecar, PostLabelingDelay=[0, 1.8, 1.8])
    assert run("perfusion asl sub-1_asl.nii out") == 0
    assert read("out/cbf") == pytest.approx(55, rel=1e-4)
    save("sub-1_asl", series, **sidecar, PostLabelingDelay=[0, 1.8, 2])
    assert run("perfusion asl sub-1_asl.nii out") == 2
    assert "several values of PostLabelingDelay" in capsys.readouterr().err


def test_real_block_design(shared):
    stem = shared / "data/fmri/sub-02/func/sub-02_task-oneback"
    assert run("correlate --polort 1", f"{stem}_bold.nii.gz", "a", "--events", f"{stem}_events.tsv") == 0
    r = read("a/correlation")
    assert np.nanmax(r) == pytest.approx(0.87, abs=0.03)
    assert np.abs(np.subtract(np.unravel_index(np.nanargmax(r), r.shape), (33, 19, 5))).max() <= 1
    assert run("correlate --polort 1 --recursive --reference a/reference.tsv", f"{stem}_bold.nii.gz", "b") == 0
    np.testing.assert_allclose(read("b/correlation"), r, atol=1e-5)


def test_activation_and_utilities(save):
    save("s", [100, 100, 104, 104, 100, 100], RepetitionTime=2)
    for command in (
        "activation change s.nii a --baseline 1-2,5- --stimulation 3-4",
        "activation glm s.nii b --stimulation 3-4 --p-threshold 0.01",
        "correlate s.nii c --voxel 1 1 0 --skip 1 --checkerboard",
        "series drop s.nii drop.nii.gz --volumes 1-2,6",
        "series average s.nii mean.nii.gz --volumes 2-3",
        "series difference s.nii diff.nii.gz --baseline 1",
        "series timecourse s.nii t --voxel 0 0 0",
        "series overlay a/ratio.nii.gz s.nii o.png --colormap hot --window 1 1.1",
        "convert s.nii s.sdt --data-type WORD --byte-order little",
        "convert s.spr back.nii.gz",
    ):
        assert run(command) == 0
    assert read("a/percent_change") == pytest.approx(4, rel=1e-5)
    assert read("b/percent_change_thresholded") == pytest.approx(4)
    assert read("c/intensity") == pytest.approx(1) and read("mean") == pytest.approx(102)
    assert read("drop")[0, 0, 0].tolist() == [104, 104, 100] and read("diff")[0, 0, 0].tolist() == [0, 0, 4, 4, 0, 0]
    assert Path("t/timecourse.tsv").read_text().splitlines()[3] == "3\t4\t104\t0"
    assert np.array_equal(read("back"), nib.load("s.nii").get_fdata())
    assert json.loads(Path("s.json").read_text()) == {"RepetitionTime": 2}


def test_transforms_send_the_source_to_the_target(save, oblique):
    data = np.zeros((5, 5, 2, 2))
    data[1, 1] = 1
    save("s", data)
    world = np.eye(4)
    world[:3, 3] = 2 * oblique[:3, 0]
    np.savetxt("world.txt", world)
    Path("slices.txt").write_text("1 0 2\n0 1 0\n0 0 1\n\n1 0 0\n0 1 3\n0 0 1\n")
    for name, places in (("world", [[3, 1, 0], [3, 1, 1]]), ("slices", [[1, 4, 1], [3, 1, 0]])):
        assert run(f"series transform s.nii {name}.nii.gz --transform {name}.txt") == 0
        assert np.argwhere(read(name)[..., 1] > 0.99).tolist() == places


def test_nothing_is_overwritten(save, capsys):
    save("s", [1, 2, 3])
    save("other", [4])
    before = Path("s.nii").read_bytes(), Path("other.nii").read_bytes()
    assert run("series average s.nii s.nii --overwrite") == run("series average s.nii other.nii") == 2
    assert (Path("s.nii").read_bytes(), Path("other.nii").read_bytes()) == before
    assert "is an input" in capsys.readouterr().err
