"""The metadata command and its functions."""

import json

import nibabel as nib
import numpy as np
import pytest

from bids_qmri.cli.main import main
from bids_qmri.errors import InputError
from bids_qmri.tools.metadata import get_metadata, read_metadata, search_metadata, set_metadata


@pytest.fixture
def image(tmp_path, oblique):
    path = tmp_path / "sub-01/anat/sub-01_flip-1_VFA.nii.gz"
    path.parent.mkdir(parents=True)
    nifti = nib.Nifti1Image(np.linspace(-1, 5, 24).reshape(2, 3, 4), oblique, dtype=np.int16)
    nifti.header.extensions.append(nib.nifti1.Nifti1Extension(4, b"<AFNI/>"))
    nifti.to_filename(path)
    return path


def test_toolbox_sidecars_are_read_in_both_units(shared):
    path = shared / "data/skeletons/hmri-import-acqpar/nii/s0001-0014-00001-000049-02.nii"
    assert [get_metadata(path, key) for key in ("EchoTime", "acqpar[0].EchoTime", "MixingTime", "alte")] == [
        0.07286,
        72.86,
        0.0338,
        [39060, 72860],
    ]
    assert list(search_metadata(read_metadata(path), "adfree")) == [
        "acqpar[0].CSASeriesHeaderInfo.MrPhoenixProtocol.sWipMemBlock.adFree"
    ]
    with pytest.raises(InputError, match="Did you mean EchoTime"):
        get_metadata(path, "EcoTime")
    assert get_metadata(next(shared.glob("data/dicom/siemens-xa30/9*/*")), "EchoTime") == 0.01246


def test_sidecars_are_inherited_and_set(image, tmp_path, capsys):
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "VFA.json").write_text('{"FlipAngle": 3, "EchoTime": 0.002}')
    assert main(["metadata", str(image), "--set", "FlipAngle=20", "MTState=false", "Note=a=b", "Gone=1"]) == 0
    set_metadata(image, {"Gone": None})
    assert main(["metadata", str(image)]) == 0
    assert json.loads(capsys.readouterr().out) == {"FlipAngle": 20, "EchoTime": 0.002, "MTState": False, "Note": "a=b"}
    assert main(["metadata", str(image), "--search", "absent"]) == 1
    assert main(["metadata", str(image), "--set", "EchoTime=NaN"]) == 2


def test_an_extension_leaves_voxels_and_other_extensions_alone(image):
    before = nib.load(image)
    voxels = before.get_fdata()
    for values in ({"A": 1, "B": "é"}, {"A": None, "C": [1, 2]}):
        set_metadata(image, values, "extension")
    after = nib.load(image)
    assert read_metadata(image) == {"B": "é", "C": [1, 2]}
    assert after.header.extensions.get_codes() == [4, 6] and after.get_data_dtype() == np.int16
    np.testing.assert_array_equal(after.get_fdata(), voxels)
    np.testing.assert_array_equal(after.affine, before.affine)
