"""What the released versions stored and offered still works.

format-1.tar.xz holds the demo's simulated head at 5 mm, and what version 0.1.0 made of it at both levels. To keep it
small, the air was set to zero, the warp was estimated on an 8 mm grid, and the two HTML pages were left out.
0.2.1.tar.xz holds what that version made of the same head, and under `tested` seven tiny subjects with a model.
"""

import importlib
import json
import shutil
import tarfile
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_qmri.aliases import MOVED_MODULES
from bids_qmri.dataset.records import all_records
from bids_qmri.settings.app import Settings
from bids_qmri.settings.declare import as_record, read_settings_file
from tests.execution.pybids_check import assert_pybids_reads
from tests.execution.tiny_group import group, stand_in_for_anatomy
from tests.studies import contents, load, run

SPACE = "space-MNI152NLin2009cAsym"


def unpack(name, folder):
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """The raw data and the maps of each version."""
    first, second = (unpack(name, tmp_path_factory.mktemp("released")) for name in ("format-1", "0.2.1"))
    shutil.copytree(first / "raw", second / "raw")
    return {"0.1.0": first, "0.2.1": second}


@pytest.fixture(params=["0.1.0", "0.2.1"])
def old(request, releases, tmp_path):
    return shutil.copytree(releases[request.param], tmp_path / "old")


@pytest.mark.parametrize("name", ["sub-01/participant.toml", "group/group.toml"])
def test_every_saved_setting_is_read(old, name):
    path = old / "maps/logs" / name
    saved, now = tomllib.loads(path.read_text()), as_record(Settings(**read_settings_file(Settings, path)))
    assert len(saved) > 40
    assert {key: now[key] for key in saved} == saved


def test_every_field_of_a_record_is_read(old):
    records = {record.name: record for record in all_records(old / "maps")}
    stored = [json.loads(path.read_text()) for path in (old / "maps/logs").glob("*/*.json")]
    assert len(stored) == len(records) == 3
    for each in stored:
        assert json.loads(json.dumps({key: getattr(records[each["name"]], key) for key in each})) == each


def test_old_maps_go_on_through_the_group_level_and_a_rerun(old, warned):
    maps = old / "maps"
    stored = contents(maps / "sub-01/anat").items()  # the regions' sidecar is mended for pybids
    native = {name: content for name, content in stored if "space-" not in name and "regions.json" not in name}
    before, columns = load(maps, f"{SPACE}_desc-WMsmooth_R1map"), (maps / "group/qc.tsv").read_text().split("\n")[0]
    assert run(old / "raw", maps, "group", "--config", maps / "logs/group/group.toml", "--nprocs", 1) == 0
    change = abs(load(maps, f"{SPACE}_desc-WMsmooth_R1map") / before - 1)
    assert np.nanpercentile(change, 90) < 2e-3  # bone is now kept out of the brain's rim
    assert native.items() <= contents(maps / "sub-01/anat").items()
    assert set(columns.split("\t")) <= set((maps / "group/qc.tsv").read_text().split("\n")[0].split("\t"))
    assert "least squares" in (maps / "logs/CITATION.md").read_text()
    assert_pybids_reads(old / "raw", maps)

    files, r1 = list(maps.rglob("*.nii.gz")), load(maps, "R1map")
    saved = maps / "logs/sub-01/participant.toml"
    assert run(old / "raw", maps, "participant", "--config", saved, "--nprocs", 1, "--skip-bids-validation") == 0
    assert np.nanmedian(abs(load(maps, "R1map") / r1 - 1)) < 0.02
    assert all(path.exists() or path.name in warned() for path in files)


def test_a_test_of_the_last_release_keeps_its_name_beside_a_new_one(releases, tmp_path, monkeypatch):
    stand_in_for_anatomy(monkeypatch)
    raw, maps = (shutil.copytree(releases["0.2.1"] / "tested" / name, tmp_path / name) for name in ("raw", "maps"))
    first = contents(maps / "group/stats")
    assert group(raw, maps, "--model", "group + age", "--test", "group", "--permutations", 20) == 0
    assert first.items() < contents(maps / "group/stats").items()
    assert group(raw, maps, "--model", "group", "--test", "group", "--permutations", 20) == 0
    assert {path.name.partition("_")[0] for path in (maps / "group/stats").iterdir()} == {"group", "group-2"}


def test_the_viewer_opens_every_image_and_finds_the_echoes(old):
    pytest.importorskip("plotly", reason="needs the view extra")
    from bids_qmri.settings.view import ViewSettings
    from bids_qmri.viewer.session import serving
    from tests.viewer.test_server import call

    with serving([old / "maps"], ViewSettings(output_dir=old / "saved")) as server:
        images = {entry["id"]: entry["name"] for entry in call(server, "files") if ".nii" in entry["name"]}
        assert len(images) == len(list((old / "maps").rglob("*.nii.gz")))
        assert all(isinstance(call(server, "describe", image=image), dict) for image in images)
        r2star = nib.load(old / "maps/sub-01/anat/sub-01_R2starmap.nii.gz")
        voxel = tuple(np.array(r2star.shape) // 2)
        (image,) = (each for each in images if images[each].endswith("sub-01_R2starmap.nii.gz"))
        shown = call(server, "decay", image=image, point=nib.affines.apply_affine(r2star.affine, voxel).tolist())
    assert shown["parameters"][0]["value"] == pytest.approx(r2star.get_fdata()[voxel])
    assert [len(contrast["echoes"]) for contrast in shown["contrasts"]] == [3, 3, 3]


@pytest.mark.parametrize(("before", "after"), MOVED_MODULES.items())
def test_an_old_module_path_gives_the_very_module(before, after):
    assert importlib.import_module(f"bids_qmri.{before}") is importlib.import_module(f"bids_qmri.{after}")


def test_modules_of_a_moved_package_come_along():
    from bids_qmri.workflows.plain import relaxation

    from bids_qmri.tools.relaxation import fit_t2

    assert relaxation.fit_t2 is fit_t2
