"""The functions of `import bids_qmri`."""

import subprocess
import sys
import typing

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bids_qmri
from tests import studies
from tests.studies import AFFINE, B1, PROTOCOL, R1, R2STAR, flash, load, write_mpm

NO_BRAIN = {"maps_only": True, "no_coregistration": True}


def echoes(anat):
    return {name.lower(): sorted(map(str, anat.glob(f"*acq-{name}*.nii*"))) for name in ("PDw", "T1w", "MTw")}


def test_importing_loads_nothing_heavy():
    code = "import sys, bids_qmri; print(sorted({'numpy', 'numba', 'nibabel', 'ants'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    assert set(bids_qmri.__all__) <= set(dir(bids_qmri))


@pytest.mark.parametrize("method", ["map", "afi"])
def test_paths_give_the_maps_of_participant(tmp_path, method):
    anat = write_mpm(tmp_path / "raw", b1=method, noise=1)
    outcome = bids_qmri.run_participant(
        str(tmp_path / "raw"), str(tmp_path / "out"), b1=method, skip_bids_validation=True, **NO_BRAIN
    )
    assert outcome.exit_status == 0
    fields = sorted(map(str, anat.parent.glob("fmap/*.gz")))
    maps = bids_qmri.fit_mpm(**echoes(anat), b1=fields if method == "afi" else fields[0], **NO_BRAIN)
    for image, name in ((maps.r1, "R1map"), (maps.mtsat_error, "desc-error_MTsat"), (maps.b1, "TB1map")):
        np.testing.assert_array_equal(image.get_fdata(), load(tmp_path / "out", name))
    np.testing.assert_allclose(maps.r1.affine, AFFINE, atol=1e-5)
    assert maps.pd is maps.tissues is None
    assert maps.warnings == ()


def test_nibabel_images_take_their_parameters_as_arguments():
    images = [
        [nib.Nifti1Image(flash(angle, tr, time, "mt-on" in name), AFFINE) for time in times]
        for name, (angle, tr, times) in PROTOCOL.items()
    ]
    angles, repetition_times, times = zip(*PROTOCOL.values(), strict=True)
    parameters = {"flip_angles": angles, "repetition_times": np.array(repetition_times), "echo_times": times}
    images[1] = nib.concat_images(images[1])
    maps = bids_qmri.fit_mpm(*images, b1=nib.Nifti1Image(B1, AFFINE), field_strength=3, **parameters, **NO_BRAIN)
    np.testing.assert_allclose(maps.r1.get_fdata(), R1, rtol=1e-3)
    np.testing.assert_allclose(maps.r2star.get_fdata(), R2STAR, rtol=1e-3)
    assert "No transmit field" in bids_qmri.fit_mpm(*images, b1="none", **parameters, **NO_BRAIN).warnings[0]
    with pytest.raises(bids_qmri.InputError, match=r"pdw\[0\]: FlipAngle is missing.*arguments of fit_mpm"):
        bids_qmri.fit_mpm(*images, **parameters | {"flip_angles": None}, **NO_BRAIN)
    with pytest.raises(bids_qmri.InputError, match="If those are milliseconds"):
        bids_qmri.fit_mpm(*images, **parameters | {"repetition_times": 25}, **NO_BRAIN)
    with pytest.raises(bids_qmri.InputError, match="unlike its name"):
        bids_qmri.fit_mpm(*images, **parameters | {"flip_angles": {"pdw": 30, "t1w": 6, "mtw": 6}}, **NO_BRAIN)


def test_a_misspelt_setting_is_named():
    with pytest.raises(bids_qmri.InputError, match="Did you mean b1_fwhm"):
        bids_qmri.run_participant("raw", "out", b1_fhwm=4)


def test_a_script_needs_no_main_guard_for_several_subjects(tmp_path):
    for label in ("01", "02"):
        studies.write_megre(tmp_path / "raw", label)
    call = f"bids_qmri.run_participant('raw', 'out', nprocs=2, skip_bids_validation=True, **{NO_BRAIN})"
    (tmp_path / "script.py").write_text(f"import bids_qmri\nprint({call}.failures)\n")
    assert subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True).strip() == "[]"


@pytest.mark.parametrize("name", [name for name in bids_qmri.__all__ if name.islower()])
def test_a_public_function_documents_each_parameter_and_its_hints_resolve(name):
    function = getattr(bids_qmri, name)
    described = function.__doc__.partition("Parameters")[2].partition("Returns")[0]
    assert all(parameter in described for parameter in typing.get_type_hints(function).keys() - {"return"})
    assert f"{name}(" in function.__doc__.partition("Examples")[2]


def test_an_array_is_no_image():
    cube = np.ones((4, 4, 4))
    for call in (bids_qmri.segment, bids_qmri.fit_mpm, lambda image: bids_qmri.smooth_by_tissue(image, image)):
        with pytest.raises(bids_qmri.InputError, match=r"Nifti1Image|result of segment"):
            call(cube)


def test_what_a_notebook_has_is_taken(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "flags.toml").write_text("maps-only = true\nno-coregistration = true\n")
    times = np.array([0.002, 0.005, 0.009])
    table = pd.DataFrame({"angle": [20, 6], "tr": [0.02, 0.025]}, index=["t1w", "pdw"])
    for name, (angle, tr) in table.iterrows():
        studies.save(tmp_path / name, np.stack([studies.flash(angle, tr, time) for time in times], -1))
    studies.save(tmp_path / "b1", 100 * studies.B1)
    maps = bids_qmri.fit_mpm(
        pd.Series(["~/pdw.nii.gz"]),
        tmp_path.glob("t1w.nii.gz"),
        b1="~/b1.nii.gz",
        flip_angles=table["angle"],
        repetition_times=table["tr"].to_numpy()[::-1],
        echo_times=pd.Series(times),
        field_strength=np.float32(3),
        config="~/flags.toml",
    )
    np.testing.assert_allclose(maps.r1.get_fdata(), studies.R1, rtol=2e-3)
