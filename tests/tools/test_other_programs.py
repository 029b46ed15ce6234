"""What users bring along from the programs that this one replaces."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import bids_qmri
from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import write_image
from bids_qmri.report.overlay import Level, parse_levels
from tests.ellipsoid import AFFINE, BODY, PATTERN, SHAPE
from tests.studies import run


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit t2 s.nii out --echo-times 35,55,75,100", "in seconds. If those are milliseconds, write 0.035."),
        ("fit t2 s.nii out --echo-times 35ms 55ms", "write a number, in seconds."),
        ("fit t1 s.nii out --inversion-times 50 400", "milliseconds, write 0.05."),
        ("fit t1 s.nii out --repetition-times 200 600", "milliseconds, write 0.2."),
        ("perfusion split s.nii out --t1 1600", "milliseconds, write 1.6."),
        ("perfusion asl s.nii out --blood-t1 1650", "milliseconds, write 1.65."),
        ("correlate s.nii out --repetition-time 2000", "milliseconds, write 2."),
        ("view s.nii --repetition-time 2000", "milliseconds, write 2."),
        ("raw out participant --b1-epi-t1 1192", "milliseconds, write 1.192."),
        ("spoiling --repetition-times 0.025", "in milliseconds. If those are seconds, write 25."),
        ("fit t2 s.nii out --echo-times -1", "from 0 to 5, in seconds.\n"),
    ],
)
def test_a_time_in_the_wrong_unit_is_named(command, words, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(*command.split()) == 2 and words in capsys.readouterr().err


@pytest.mark.parametrize("scale", [1, 0.01])
def test_milliseconds_that_could_be_seconds_draw_a_warning(scale, tmp_path, warned):
    decays = np.exp(-np.arange(1, 5) / 2) * np.random.default_rng(0).uniform(900, 1000, (4, 4, 4, 1))
    write_image(Image(decays.astype(np.float32), AFFINE), tmp_path / "s.nii")
    assert run("fit", "t2", tmp_path / "s.nii", tmp_path / "out", "--echo-times", *(scale * np.arange(1, 5))) == 0
    assert run("metadata", tmp_path / "s.nii", "--set", f"EchoTime={35 * scale}", "FlipAngle=90") == 0
    assert warned().count("milliseconds") == (2 if scale == 1 else 0)


def test_the_library_names_the_unit_too():
    images = [nib.Nifti1Image(np.ones((3, 3, 3), np.float32), AFFINE)] * 2
    with pytest.raises(InputError, match=r"milliseconds, write 0\.0023"):
        bids_qmri.fit_mpm(images, echo_times=[2.3, 4.6], maps_only=True)


def test_colour_lists_of_fd2():
    expected = [Level(0.1, "#ff9911", "dodgerblue"), Level(0.5, "#00ccff", "#333333")]
    words = ["2", "0.5", "RGBi:0.0/0.8/1.0", "grey20", "0.1", "rgb:ff/9/1111", "Dodger Blue"]
    assert parse_levels(words) == parse_levels(words[1:]) == expected
    assert parse_levels(["1 0 #ffff99991111 blue"]) == [Level(0, "#ff9911", "blue")]
    with pytest.raises(InputError, match="number of levels, but 6 words follow"):
        parse_levels(["3", *words[1:]])
    for color in ("RGBi:0/2/1", "RGBi:a/b/c", "CIEXYZ:0.3/0.2/0.1", "grey101"):
        with pytest.raises(InputError, match="A colour is"):
            parse_levels(["0.5", "red", color])


def test_an_xml_transform_is_refused_with_a_remedy(tmp_path, capsys):
    (tmp_path / "t.xml").write_text("<?xml version='1.0'?>\n<transform>\n1 0 0\n0 1 0\n0 0 1\n</transform>")
    assert run("series", "transform", "s.nii", tmp_path / "o.nii", "--transform", tmp_path / "t.xml") == 2
    assert "Apply it in MRIAnalysisPak" in capsys.readouterr().err


def test_reorient_to_the_template_of_a_small_animal(tmp_path, capsys):
    small = np.diag([0.08, 0.08, 0.08, 1]) @ AFFINE
    away = nib.affines.from_matvec(1.06 * Rotation.from_euler("xz", [9, -12], degrees=True).as_matrix(), [20, -7, 3])
    write_image(Image(np.float32(BODY * (1 + PATTERN)), small), tmp_path / "template.nii")
    write_image(Image(np.float32(BODY * (3 - PATTERN)), away @ small), tmp_path / "mouse.nii")
    write_image(Image(np.random.default_rng(0).random(SHAPE, np.float32), small), tmp_path / "noise.nii")
    flags = tmp_path / "new", "--template", tmp_path / "template.nii"
    assert run("reorient", tmp_path / "mouse.nii", *flags) == 0
    moved = np.loadtxt(tmp_path / "new/reorient.txt") @ away
    np.testing.assert_allclose(moved, np.diag([1.06, 1.06, 1.06, 1]), atol=0.04)  # a tenth of a voxel
    assert run("reorient", tmp_path / "noise.nii", *flags) == 2 and "could not be laid on" in capsys.readouterr().err
