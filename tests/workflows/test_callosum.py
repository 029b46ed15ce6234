"""The callosum's files, from the command and from the hooks of the app."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_qmri.cli.main import main
from bids_qmri.imaging.nifti import read_volume, write_image
from bids_qmri.settings.callosum import CallosumSettings
from bids_qmri.workflows.callosum import gather_callosum, run_callosum
from tests.anatomy.callosum.arches import HOOKED


def test_command_measures_an_analyze_tracing(tmp_path):
    image = HOOKED.image()
    nib.Spm2AnalyzeImage((image.data > 0.5).astype(np.uint8) * 255, image.affine).to_filename(tmp_path / "traced.img")
    write_image(image, tmp_path / "sub-01_R1map.nii")
    np.savetxt(tmp_path / "affine.txt", np.diag([1, 2, 1, 1]))
    extras = ["--affine", str(tmp_path / "affine.txt"), "--sample", str(tmp_path / "sub-01_R1map.nii")]
    assert main(["callosum", str(tmp_path / "traced.img"), str(tmp_path / "out"), *extras]) == 0
    summary = json.loads((tmp_path / "out/callosum.json").read_text())
    assert summary["area_mm2"] == pytest.approx(HOOKED.area / 2, rel=0.02)
    assert (summary["threshold"], summary["flags"], summary["R1map_median"]) == (0.55, [], 1)
    assert len(pd.read_table(tmp_path / "out/callosum_profile.tsv")) == 150
    assert len(pd.read_table(tmp_path / "out/callosum_partitions.tsv")) == 17
    assert set(np.unique(read_volume(tmp_path / "out/desc-callosum_dseg.nii.gz").data)) == set(range(8))


@pytest.mark.parametrize(("scale", "status"), [(0, 1), (100, 2)])
def test_command_gives_no_number_for_unusable_images(tmp_path, scale, status):
    write_image(HOOKED.image().with_data(HOOKED.image().data * scale), tmp_path / "wm.nii")
    assert main(["callosum", str(tmp_path / "wm.nii"), str(tmp_path / "out")]) == status
    assert not list(tmp_path.glob("out/*.nii.gz"))


def test_group_tables_keep_a_scan_without_callosum(tmp_path, oblique):
    native = HOOKED.image().moved(np.linalg.inv(oblique))
    for label, scale in (("sub-01", 1), ("sub-02", 1), ("sub-02", 0)):
        white = native.with_data(native.data * scale)
        result = run_callosum(white, oblique, {"MTsat": native}, CallosumSettings(), tmp_path, f"{label}_")
        assert result.figure_png.startswith(b"\x89PNG") and bool(result.warnings) == (not scale)
    assert [path.name[:6] for path in tmp_path.glob("*_space-MNI152NLin2009cAsym_desc-callosum_dseg.nii.gz")] == [
        "sub-01"
    ]
    summaries = {label: tmp_path / f"{label}_callosum.json" for label in ("sub-01", "sub-02")}
    assert gather_callosum(summaries, tmp_path / "group").startswith(b"\x89PNG")
    table = pd.read_table(tmp_path / "group/callosum.tsv", index_col="scan")
    assert table.area_mni_mm2["sub-01"] == pytest.approx(HOOKED.area, rel=0.02)
    assert np.isnan(table.area_mm2["sub-02"]) and table["flags"]["sub-02"] == "not_found"
    assert len(pd.read_table(tmp_path / "group/callosum_profile.tsv")) == 150
