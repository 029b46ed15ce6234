"""The voxel plot of an MP2RAGE, and the notes on what plotted points lack."""

import nibabel as nib
import numpy as np

from bids_qmri.settings.view import ViewSettings
from bids_qmri.viewer.session import serving
from tests.ellipsoid import AFFINE, Study
from tests.inversions import PROTOCOLS, write_mp2rage
from tests.viewer.test_server import call

POINT = nib.affines.apply_affine(AFFINE, [17, 22, 15]).tolist()


def plots(study, *endings):
    with serving([study.out], ViewSettings(output_dir=study.root.with_name("saved"))) as server:
        ids = {entry["name"].rpartition("/")[2]: entry["id"] for entry in call(server, "files")}
        return [call(server, "decay", image=ids[f"sub-01_{ending}.nii.gz"], point=POINT) for ending in endings]


def test_the_points_lie_on_the_recovery_and_on_the_decay(study):
    write_mp2rage(study, PROTOCOLS["7T two TRs"], ("real", "imag"), times=([0.004], [0.004, 0.012, 0.021]))
    study.b1_map()
    assert study.run() == 0
    for plot, count in zip(plots(study, "T1map", "R2starmap"), (2, 3), strict=True):
        (line,) = plot["contrasts"]
        assert len(line["echoes"]) == count and not plot["notes"]
        np.testing.assert_allclose(np.interp(line["echoTimes"], plot["times"], line["curve"]), line["echoes"], 0.03)


def test_a_note_says_that_the_points_keep_their_noise_floor(tmp_path):
    study = Study(tmp_path / "raw", noise=8.0, channels=32)
    study.contrast("PDw")
    assert study.run() == 0
    (plot,) = plots(study, "R2starmap")
    assert len(plot["notes"]) == 1 and "noise floor" in plot["notes"][0]
