"""The names and sidecars of public datasets, filled with simulated images."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout

from bids_qmri.dataset.index import index_subject, open_dataset
from tests import studies
from tests.studies import AMPLITUDE, B1, R1, maps_only, run

MTS = {"R1map", "M0map", "MTsat", "MTRmap"}
# Skeleton: exit status, maps, and words that the plan must hold.
OUTCOMES = {
    "examples-qmri_mpm": (0, MTS | {"R2starmap", "TB1map", "RB1map"}, "Unwarping of the transmit map was skipped"),
    "examples-qmri_mtsat": (0, MTS | {"TB1map"}, "no R2starmap"),
    "examples-qmri_vfa": (0, {"R1map", "M0map", "TB1map"}, "TR 20, 100 ms"),
    "examples-qmri_tb1tfl": (0, {"TB1map"}, "nothing to fit"),
    "spinegeneric-siemens": (0, MTS - {"MTRmap"}, "MTR was not computed"),
    "spinegeneric-philips": (0, MTS, "TR 103 ms"),
    "spinegeneric-ge": (0, MTS, "TR 108 ms"),
    "spinegeneric-minimal": (0, MTS, "made for 3 T, but MagneticFieldStrength is not given"),
    "spinegeneric-no-t1w": (0, {"MTRmap"}, "no R1map"),
    "dandi000026-vfa": (2, set(), "RepetitionTimeExcitation is missing. The sidecar has 'RepititionTime'"),
    "dandi000026-vfa-duplicates": (0, {"R1map", "M0map", "R2starmap"}, "sub-I48_echo-1_flip-1_VFA.nii.gz: a stray"),
    "ds004906-tb1tfl-shims": (0, {"TB1map"}, "sub-01_acq-SAReff_TB1TFL"),
    "ds005025-tb1tfl-noanat": (0, {"TB1map"}, "placed by its header"),
    "ds002179-legacy-flash": (2, set(), "rename the set to flip-1_VFA"),
    "hmri-import-acqpar": (2, set(), "import-dicom"),
}


def simulated(name, sidecar):
    angle = float(str(sidecar.get("FlipAngle", 1)).replace("_", "."))
    time = float(sidecar.get("RepetitionTimeExcitation", sidecar.get("RepetitionTime", 0.03)))
    if "TB1EPI" in name:
        return studies.spin_or_stimulated(angle, "echo-2" in name, sidecar["MixingTime"])
    if "TB1AFI" in name:
        return studies.afi(angle, time, 0.12 - time)
    if "TB1DAM" in name:
        return 900 * abs(np.sin(B1 * np.deg2rad(angle)))
    if "famp" in name:
        return 10 * angle * B1
    return (
        AMPLITUDE
        if "/fmap/" in name
        else studies.flash(angle, time, float(sidecar.get("EchoTime", 0)), "mt-on" in name)
    )


@pytest.mark.parametrize("name", OUTCOMES)
def test_skeleton(shared, tmp_path, capsys, name):
    status, maps, words = OUTCOMES[name]
    skeleton, raw, out = shared / "data/skeletons" / name, tmp_path / "raw", tmp_path / "out"
    assert run(skeleton, out, "participant", "--dry-run") == status
    assert words in "".join(capsys.readouterr())
    assert not out.exists()
    shutil.copytree(skeleton, raw, copy_function=shutil.copyfile)
    layout = BIDSLayout(raw, validate=False)
    for path in raw.glob("sub-*/**/*.nii*"):
        nib.Nifti1Image(simulated(str(path), layout.get_metadata(path)), studies.AFFINE).to_filename(path)
    assert maps_only(raw, out, "--b1-fwhm", 0) == status
    made = list(out.glob("sub-*/**/*.nii.gz"))
    assert {path.name.split("_")[-1].split(".")[0] for path in made} - {"S0map"} == maps
    for path in (path for path in made if path.name.endswith("R1map.nii.gz") and "desc-" not in path.name):
        np.testing.assert_allclose(nib.load(path).get_fdata(), R1 if "TB1map" in maps else R1 / B1**2, rtol=0.01)
    if name == "ds004906-tb1tfl-shims":
        assert len(made) == 7


@pytest.mark.parametrize("name", ["examples-qmri_mtsat", "examples-qmri_vfa"])
def test_inheritance_agrees_with_pybids(shared, name):
    root = shared / "data/skeletons" / name
    layout, images = BIDSLayout(root, validate=False), index_subject(open_dataset(root), "01").images
    assert len(images) >= 4
    for file in images:
        assert file.metadata == dict(layout.get_metadata(file.path))
