"""What the vendors' keys say, for every kind of collection and field map; and defaults made for 3 T."""

import json

import numpy as np
import pytest

from bids_qmri.dataset.index import open_dataset
from bids_qmri.errors import InputError
from bids_qmri.planning.subject import plan_subject
from bids_qmri.quality.vendor import distortion_notes
from bids_qmri.settings.app import Settings
from tests.studies import AMPLITUDE, edit, maps_only, run, save, write_mpm

PLAIN = ["ORIGINAL", "PRIMARY", "M", "ND"]
XA = {"ImageType": ["ORIGINAL", "PRIMARY", "M", "NONE"]}
PHILIPS = {"PhilipsScaleSlope": 0.02, "PhilipsRescaleSlope": 2.0}
# The keys of all images, those of one, and the words of the message.
FAULTS = {
    "NORM": ({"ImageType": PLAIN}, {"ImageType": [*PLAIN, "NORM"]}, "normalised"),
    "XA NORM": (XA | {"ImageTypeText": PLAIN}, {"ImageTypeText": "ORIGINAL\\PRIMARY\\M\\NORM\\ND"}, "normalised"),
    "GE PURE": ({"ImageType": ["ORIGINAL", "OTHER"]}, {"ImageType": ["ORIGINAL", "OTHER", "PURE"]}, "normalised"),
    "XA DIS2D": (XA | {"ImageTypeText": PLAIN}, {"ImageTypeText": ["M", "DIS2D"]}, "gradient distortion"),
    "flag": ({"NonlinearGradientCorrection": False}, {"NonlinearGradientCorrection": True}, "gradient distortion"),
    "scale slope": (PHILIPS, {"PhilipsScaleSlope": 0.028}, "PhilipsScaleSlope"),
    "rescale slope": (PHILIPS, {"PhilipsRescaleSlope": 3.1}, "PhilipsScaleSlope"),
    "one in float": (PHILIPS, {"UsePhilipsFloatNotDisplayScaling": 1}, "PhilipsScaleSlope"),
}
ONE_IMAGE = {
    "MPM": "T1w_echo-2", "IRT1": "inv-2_IRT1", "MESE": "echo-2_MESE", "MEGRE": "echo-2_MEGRE", "TB1AFI": "tr2",
    "TB1DAM": "flip-2_TB1DAM", "TB1EPI": "echo-2_flip-3", "RB1COR": "headT1w",
}  # fmt: skip


def write(raw, suffix):
    if suffix in ("IRT1", "MESE", "MEGRE"):
        entity, key = ("inv", "InversionTime") if suffix == "IRT1" else ("echo", "EchoTime")
        for number in range(1, 5):
            save(raw / f"sub-01/anat/sub-01_{entity}-{number}_{suffix}", AMPLITUDE, **{key: number / 100})
        return
    write_mpm(raw, b1=suffix[3:].lower() if suffix.startswith("TB1") else "map")
    for name in ("PDw", "T1w", "MTw") if suffix == "RB1COR" else ():
        for coil in ("head", "body"):
            save(raw / f"sub-01/fmap/sub-01_acq-{coil}{name}_RB1COR", AMPLITUDE)


@pytest.mark.parametrize("suffix", ONE_IMAGE)
def test_every_check_holds_for_every_kind(tmp_path, suffix):
    def plan():
        return plan_subject(open_dataset(tmp_path), "01", Settings(no_unwarping=True)).describe()

    write(tmp_path, suffix)
    sound = {path: path.read_text() for path in tmp_path.rglob(f"*{suffix}.json")}
    for name, (common, odd, words) in FAULTS.items():
        for path, text in sound.items():
            path.write_text(json.dumps(json.loads(text) | common))
        assert words not in plan(), name
        edit(tmp_path, ONE_IMAGE[suffix], **odd)
        assert words in plan(), name


def test_precise_philips_scaling_and_a_normalised_head_scan(tmp_path, warned):
    write(tmp_path / "raw", "RB1COR")
    edit(tmp_path / "raw", "MPM", UsePhilipsFloatNotDisplayScaling=1, **PHILIPS)
    edit(tmp_path / "raw", "T1w_echo", PhilipsScaleSlope=0.5)
    assert maps_only(tmp_path / "raw", tmp_path / "out") == 0
    assert warned() == ""
    edit(tmp_path / "raw", "head", ImageTypeText=["M", "NORM"])
    assert maps_only(tmp_path / "raw", tmp_path / "out") == 0
    assert "does not show the coil's sensitivity" in warned()


def test_the_plain_file_commands_check_the_keys_too(tmp_path, warned):
    for number in range(1, 5):
        save(tmp_path / f"echo{number}", AMPLITUDE * 0.8**number, EchoTime=number / 50, ImageType=PLAIN)
    images = sorted(tmp_path.glob("*.gz"))
    assert run("fit", "t2", *images, tmp_path / "a") == 0
    assert warned() == ""
    edit(tmp_path, "echo3", ImageTypeText=["NORM"])
    assert run("fit", "t2", *images, tmp_path / "b") == 0
    assert "normalised" in warned()


SPOILING = ("--spoiling-correction", "--spoiling-phase-increment", 137, "--spoiling-gradient-amplitudes", 26,
            "--spoiling-gradient-durations", 3.4)  # fmt: skip
OWN_TISSUE = ("--spoiling-t1-range", 900, 2500, 200, "--spoiling-t2-range", 45, "--spoiling-b1-range", 40, 150, 10)
USUAL_PULSE = {"MTPulseShape": "GAUSSIAN", "MTPulseDuration": 0.004, "MTOffsetFrequency": 2000}


@pytest.mark.parametrize(
    ("changes", "flags", "words", "fires"),
    [
        ({"MagneticFieldStrength": 6.98}, SPOILING, "simulates brain at 3 T, but the field is 7 T", True),
        ({"MagneticFieldStrength": 2.89}, SPOILING, "simulates brain", False),
        ({"MagneticFieldStrength": 7}, SPOILING + OWN_TISSUE, "simulates brain", False),
        ({"MagneticFieldStrength": 1.5}, (), "Set --mt-b1-constant", True),
        (USUAL_PULSE, (), "--mt-b1-constant", False),
        (USUAL_PULSE | {"MTOffsetFrequency": 1200}, (), "MTOffsetFrequency is 1200", True),
        (USUAL_PULSE | {"MTPulseShape": "FERMI"}, (), "MTPulseShape is FERMI", True),
        ({"MTPulseDuration": 0.01}, ("--mt-b1-constant", 0.3), "--mt-b1-constant", False),
        ({"Manufacturer": "Philips"}, (), "pulse of this PHILIPS scanner", True),
    ],
)
def test_defaults_warn_away_from_home(tmp_path, capsys, changes, flags, words, fires):
    write_mpm(tmp_path / "raw")
    edit(tmp_path / "raw", "MPM", **changes)
    assert run(tmp_path / "raw", tmp_path / "out", "participant", "--dry-run", *flags) == 0
    assert (words in capsys.readouterr().out) == fires


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"fmap": {"aquisition": "b1"}}, "aquisition is no entity of any file name. Did you mean acquisition?"),
        ({"sesion": "1"}, "Did you mean session?"),
        ({"tb1afy": {"run": 1}}, "Did you mean tb1afi?"),
        ({"mpm": {"bp": "cspine"}, "bold": {"anything": 1}}, None),
    ],
)
def test_unknown_keys_of_a_filter_file_are_refused(tmp_path, capsys, query, message):
    write_mpm(tmp_path / "raw", entities="bp-cspine_")
    (tmp_path / "filter.json").write_text(json.dumps(query))
    status = maps_only(tmp_path / "raw", tmp_path / "out", "--dry-run", "--bids-filter-file", tmp_path / "filter.json")
    assert status == (2 if message else 0)
    assert (message or "") in capsys.readouterr().err


def test_a_huge_filter_file_is_refused_unread(tmp_path, capsys):
    write_mpm(tmp_path / "raw")
    with (tmp_path / "filter.json").open("wb") as file:
        file.truncate(60 << 20)
    assert maps_only(tmp_path / "raw", tmp_path / "out", "--bids-filter-file", tmp_path / "filter.json") == 2
    assert "larger than the limit" in capsys.readouterr().err


def test_perfusion_checks_the_keys_of_its_m0_scan(tmp_path, warned):
    keys = {"ArterialSpinLabelingType": "PCASL", "PostLabelingDelay": 1.8, "LabelingDuration": 1.8, "ImageType": PLAIN}
    keys |= {
        "M0Type": "Separate",
        "MRAcquisitionType": "3D",
        "MagneticFieldStrength": 3,
        "BackgroundSuppression": False,
    }
    save(tmp_path / "sub-01_asl", np.stack([AMPLITUDE, 0.994 * AMPLITUDE], -1), **keys)
    save(tmp_path / "sub-01_m0scan", AMPLITUDE, RepetitionTimePreparation=8, ImageType=PLAIN)
    (tmp_path / "sub-01_aslcontext.tsv").write_text("volume_type\ncontrol\nlabel\n")
    assert run("perfusion", "asl", tmp_path / "sub-01_asl.nii.gz", tmp_path / "a") == 0
    assert warned() == ""
    edit(tmp_path, "m0scan", ImageTypeText=["NORM"])
    assert run("perfusion", "asl", tmp_path / "sub-01_asl.nii.gz", tmp_path / "b") == 0
    assert "normalised" in warned()


def test_a_type_without_a_mark_means_uncorrected_only_beside_a_marked_one():
    unmarked = {"ImageType": ["ORIGINAL", "PRIMARY", "M"]}
    assert distortion_notes({"a": unmarked, "b": {"NonlinearGradientCorrection": True}}) == []
    assert distortion_notes({"a": XA, "b": {"ImageType": ["M", "DIS2D"]}}) == []
    with pytest.raises(InputError, match="b is corrected for gradient distortion and a is not"):
        distortion_notes({"a": unmarked, "b": {"ImageType": ["M", "DIS2D"]}})
