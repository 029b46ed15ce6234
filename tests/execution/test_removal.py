"""The rule for removal at the participant level, through the command."""

import json
import shutil

import pytest

from tests.studies import AMPLITUDE, contents, edit, maps_only, run, save, sidecar, write_megre, write_mpm


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("removal")
    for session in "12":
        write_mpm(folder / "raw", session=session, noise=2, seed=int(session))
    write_megre(folder / "raw", session="1")
    assert maps_only(folder / "raw", folder / "out") == 0
    return folder


@pytest.fixture
def raw(first_run, tmp_path):
    return shutil.copytree(first_run / "raw", tmp_path / "raw")


@pytest.fixture
def out(first_run, tmp_path):
    return shutil.copytree(first_run / "out", tmp_path / "out")


def only(raw, **queries):
    (path := raw.with_name("filter.json")).write_text(json.dumps(queries))
    return "--bids-filter-file", path


def delete(raw, pattern):
    for path in list(raw.rglob(pattern)):
        path.unlink()


def unfetch(raw, pattern):
    for path in list(raw.rglob(pattern)):
        path.unlink()
        path.symlink_to("not-fetched")


def page(out):
    return (out / "sub-01.html").read_text()


@pytest.mark.parametrize(
    ("hide", "pattern", "flags", "status", "said"),
    [
        (unfetch, "*ses-1*.nii.gz", ("--session-label", 2), 0, "is not on the disk now"),
        (unfetch, "*ses-1*.nii.gz", ("--prune",), 1, "link to nothing"),
        (unfetch, "*ses-1*.json", (), 1, "earlier run were kept."),
        (delete, "*ses-1*.*", (), 0, "The inputs of sub-01_ses-1_MPM have gone"),
        (delete, "*ses-1*.*", ("--session-label", 2, "--prune"), 0, "have gone"),
        (delete, "*ses-1*_MPM.*", (), 0, "have gone"),  # the MEGRE must not take the MPM's names
        (delete, "*ses-1*_M*.*", (), 0, "have gone"),  # nor the transmit map be made by itself
        (delete, "*ses-1*MTw*", (), 1, "add --prune"),
        (delete, "*ses-1_TB1map.*", ("--overwrite",), 1, "add --prune"),
        (delete, "*ses-1*T1w*.json", (), 1, "earlier run were kept."),
    ],
)
def test_results_stay_when_their_inputs_are_away(raw, out, hide, pattern, flags, status, said):
    before = contents(out / "sub-01")
    hide(raw, pattern)
    assert maps_only(raw, out, *flags) == status
    assert contents(out / "sub-01") == before
    assert said in page(out)


@pytest.mark.parametrize("suffix", ["MEGRE", "MPM", "T1w"])
def test_a_filter_changes_no_name_and_removes_nothing(raw, out, suffix, warned):
    before = contents(out / "sub-01")
    maps_only(raw, out, *only(raw, anat={"suffix": suffix}))
    assert contents(out / "sub-01") == before
    assert "Removed" not in warned()


def test_names_in_a_fresh_folder_do_not_depend_on_the_filter(raw, tmp_path):
    assert maps_only(raw, tmp_path / "new", "--session-label", 1, *only(raw, anat={"suffix": "MEGRE"})) == 0
    assert [path.name for path in tmp_path.glob("new/sub-01/*/anat/*R2starmap.nii.gz") if "desc" not in path.name] == [
        "sub-01_ses-1_acq-MEGRE_R2starmap.nii.gz"
    ]


def test_a_map_whose_scans_are_filtered_out_stays_until_it_is_made_again(raw, out):
    before, mtsat = contents(out), out / "sub-01/ses-2/anat/sub-01_ses-2_MTsat.nii.gz"
    for _ in range(2):
        assert maps_only(raw, out, *only(raw, mpm={"mt": "off"}), "--overwrite") == 0
        assert not any("MTw" in source for source in sidecar(out, "ses-2_R1map")["Sources"])
        assert mtsat.read_bytes() == before[str(mtsat.relative_to(out))]
        assert "had inputs that the latest run left out" in page(out)
    assert maps_only(raw, out) == 0
    assert contents(out) == before


def test_errors_go_with_the_map_that_they_belong_to(raw, out, warned):
    assert maps_only(raw, out, *only(raw, mpm={"echo": 1}), "--session-label", 2) == 0
    assert not list(out.glob("sub-01/ses-2/anat/*desc-error_R1map*"))
    assert "sub-01_ses-2_desc-error_R1map.nii.gz" in warned()
    assert len(list(out.glob("sub-01/ses-2/anat/*R2starmap.nii.gz"))) == 3


def test_what_a_setting_makes_stale_is_named_and_the_users_files_stay(raw, out, warned):
    (notes := out / "sub-01/ses-1/anat/notes.txt").write_text("mine")
    assert maps_only(raw, out, "--b1", "none") == 0
    assert not list(out.glob("sub-01/*/fmap"))
    assert "no longer gives these: sub-01_ses-1_TB1map.nii.gz" in warned()
    assert notes.read_text() == "mine"


def test_prune_lists_and_then_removes_what_has_lost_its_inputs(raw, out, tmp_path, capsys, warned):
    delete(raw, "*ses-1*_MPM.*")
    delete(raw, "*ses-2*MTw*")
    before = contents(out)
    assert maps_only(raw, out, "--prune", "--dry-run") == 0
    listed = capsys.readouterr().out
    assert "sub-01_ses-1_MPM: Would be removed" in listed and "sub-01_ses-2_MTsat.nii.gz" in listed
    assert "acq-MEGRE" not in listed
    assert contents(out) == before
    assert maps_only(raw, out, "--prune") == 0
    assert "sub-01_ses-1_R1map.nii.gz" in warned()
    assert "sub-01_ses-1_MEGRE takes its place" in warned()
    assert maps_only(raw, tmp_path / "fresh") == 0
    assert contents(out) == contents(tmp_path / "fresh")


@pytest.mark.parametrize("flags", [(), ("--participant-label", "02")])
def test_a_subject_who_has_left_the_dataset_stays_until_pruned(raw, out, flags):
    before = contents(out)
    write_mpm(raw, "02")
    assert maps_only(raw, out, "--participant-label", "02", "--b1", "none") == 0
    shutil.rmtree(raw / "sub-02")
    assert maps_only(raw, out) == 0
    assert (out / "sub-02/anat/sub-02_R1map.nii.gz").exists()
    assert all(words in (out / "sub-02.html").read_text() for words in ("have gone", "--b1 none"))
    assert maps_only(raw, out, "--prune", *flags) == 0
    assert contents(out) == before


def test_a_new_collection_does_not_overwrite_one_whose_inputs_have_gone(tmp_path, warned):
    raw, out = tmp_path / "raw", tmp_path / "out"
    write_megre(raw)
    assert maps_only(raw, out) == 0
    before = contents(out / "sub-01")
    delete(raw, "*MEGRE*")
    write_mpm(raw)
    assert maps_only(raw, out) == 1
    assert "would overwrite" in warned()
    assert contents(out / "sub-01") == before
    write_megre(raw)
    assert maps_only(raw, out) == maps_only(raw, tmp_path / "fresh") == 0
    assert contents(out) == contents(tmp_path / "fresh")


def test_a_t1w_image_does_not_take_the_place_of_absent_maps(raw, out, capsys):
    save(raw / "sub-01/ses-2/anat/sub-01_ses-2_T1w", AMPLITUDE)
    delete(raw, "*ses-2*_MPM.*")
    for folder, planned in ((out, False), (out.with_name("new"), True)):
        run(raw, folder, "participant", "--dry-run")
        assert ("tissue classes only" in capsys.readouterr().out) == planned


def test_a_failed_rerun_keeps_the_results_and_says_whether_they_are_outdated(raw, out):
    before = contents(out)
    assert maps_only(raw, out, "--b1", "epi") == 1
    assert "earlier run were kept." in page(out) and "OUTDATED" not in page(out)
    assert maps_only(raw, out) == 0
    assert contents(out) == before
    edit(raw, "ses-1_acq-T1w", FlipAngle="?")
    assert maps_only(raw, out) == 1
    assert "OUTDATED" in page(out)
    assert all(before[f"sub-01/{name}"] == content for name, content in contents(out / "sub-01").items())
    assert (out / "sub-01/ses-1/anat/sub-01_ses-1_R1map.nii.gz").exists()


def test_a_combination_stays_beside_a_selected_run_and_goes_when_that_changes(tmp_path, warned):
    raw, out = tmp_path / "raw", tmp_path / "out"
    for number in (1, 2):
        write_mpm(raw, entities=f"run-{number}_", noise=2, seed=number)
    assert maps_only(raw, out) == maps_only(raw, out, *only(raw, mpm={"run": 1}), "--overwrite") == 0
    assert (out / "sub-01/anat/sub-01_R1map.nii.gz").exists()
    assert maps_only(raw, out, *only(raw, mpm={"run": 1}), "--small-angle") == 0
    assert not (out / "sub-01/anat/sub-01_R1map.nii.gz").exists()
    assert "sub-01_MPM: Removed, since it was made from sub-01_run-1_MPM, which has changed" in warned()
    assert (out / "sub-01/anat/sub-01_run-2_R1map.nii.gz").exists()
