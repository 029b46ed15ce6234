"""DICOM to BIDS, with the real dcm2niix."""

import gzip
import shutil
import tarfile

import nibabel as nib
import numpy as np
import pytest
from pydicom import dcmread

from bids_qmri.cli.main import main
from bids_qmri.dicom import convert
from bids_qmri.errors import InputError
from bids_qmri.files import read_json
from bids_qmri.importing.run import import_dicom
from bids_qmri.settings.importing import ImportSettings
from bids_qmri.tables import read_table
from tests.dicom.scanner import B1, CONTRASTS, DENSITY, R1, SHAPE, Visit
from tests.studies import validator_errors

QUICK = ["participant", "--maps-only", "--no-coregistration", "--skip-bids-validation"]


@pytest.fixture
def visit(tmp_path):
    return Visit(tmp_path / "dicom")


@pytest.fixture
def run(tmp_path):
    def run(rules=None, **settings):
        if rules:
            (tmp_path / "rules.toml").write_text(rules)
            settings["rules"] = tmp_path / "rules.toml"
        return import_dicom(tmp_path / "dicom", tmp_path / "bids", ImportSettings(participant_label="01", **settings))

    return run


def sidecars(root, subject="sub-01"):
    return {path.stem.removeprefix(f"{subject}_"): read_json(path) for path in root.glob(f"{subject}/*/*.json")}


def everything_in(root):
    files = [path for path in root.rglob("*") if path.is_file()]
    return b"".join(
        bytes(p.relative_to(root)) + (gzip.decompress if p.suffix == ".gz" else bytes)(p.read_bytes()) for p in files
    )


def assert_valid(root):
    assert validator_errors(root) == []


def canonical(path):
    return nib.as_closest_canonical(nib.load(path))


VENDORS = {
    "siemens-classic": {"magnitude1": 0.00519, "magnitude2": 0.00765, "phasediff": (0.00519, 0.00765)},
    "siemens-xa30": {"magnitude1": 0.01, "magnitude2": 0.01246, "phasediff": (0.01, 0.01246)},
    "philips-classic": {"magnitude1": 0.0023, "magnitude2": 0.0046, "phase1": 0.0023, "phase2": 0.0046},
    "ge": {"magnitude": 0.004608, "fieldmap": 0.004608},
}


def test_real_scans_convert_anonymously(shared, tmp_path, caplog, capsys):
    for level, header in (("basic", "sidecar"), ("full", "extension")):
        root = tmp_path / level
        for number, (vendor, times) in enumerate(VENDORS.items(), 1):
            subject = f"sub-0{number}"
            flags = ["--participant-label", subject, "--anonymize", level, "--keep-header", header, "-v"]
            assert main(["import-dicom", str(shared / "data/dicom" / vendor), str(root), *flags]) == 0
            found = sidecars(root, subject)
            assert {k: v.get("EchoTime") or (v["EchoTime1"], v["EchoTime2"]) for k, v in found.items()} == times
            for name in found:
                signed = nib.load(root / f"{subject}/fmap/{subject}_{name}.nii.gz").get_fdata().min() < -3
                assert signed == (not name.startswith("magnitude")), vendor
            assert (b"Weight" in everything_in(root / subject)) == (level == "basic"), vendor
    written = everything_in(tmp_path) + (caplog.text + "".join(capsys.readouterr())).encode()
    assert b"SENTINEL" not in written and b"19020304" not in written and b"1902-03-04" not in written
    assert b"Weight" not in everything_in(tmp_path / "full")
    assert_valid(tmp_path / "basic")
    assert_divided_by_the_scale_slope(shared, tmp_path / "basic/sub-03/fmap/sub-03_magnitude1.nii.gz")


def assert_divided_by_the_scale_slope(shared, path):
    files = map(dcmread, (shared / "data/dicom/philips-classic").glob("*.dcm"))
    slices = [each for each in files if each.EchoNumbers == 1 and "M" in each.ImageType]
    total = sum(each.pixel_array.sum() / each[0x2005, 0x100E].value for each in slices)
    assert nib.load(path).get_fdata().sum() == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("method", ["epi", "afi"])
def test_a_whole_visit_gives_the_maps_of_the_same_nifti_data(visit, run, tmp_path, method):
    if method == "epi":
        visit.spin_stimulated_echo()
        visit.static()
    else:
        visit.actual_flip_angle()
    for contrast in CONTRASTS:
        visit.receive(contrast)
        visit.flash(contrast, phase=(method, contrast) == ("afi", "MTw"))
    visit.write_bids(tmp_path / "nifti")
    assert run().complete
    assert_valid(tmp_path / "bids")
    found = sidecars(tmp_path / "bids")
    assert all("acq-T1w" in target for target in found["acq-bodyT1w_RB1COR"]["IntendedFor"])
    for name in ("bids", "nifti"):
        assert main([str(tmp_path / name), str(tmp_path / f"{name}-maps"), *QUICK]) == 0
    for name in ("anat/R1map", "anat/R2starmap", "anat/MTsat", "anat/M0map", "fmap/TB1map"):
        ours, theirs = (
            canonical(tmp_path / f"{r}-maps/sub-01/{name.replace('/', '/sub-01_')}.nii.gz") for r in ("bids", "nifti")
        )
        np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)
        np.testing.assert_allclose(ours.get_fdata(), theirs.get_fdata(), rtol=1e-3, atol=1e-3, err_msg=name)
    assert np.nanmedian(nib.load(tmp_path / "bids-maps/sub-01/anat/sub-01_R1map.nii.gz").get_fdata()) == pytest.approx(
        R1, rel=0.05
    )
    sidecar = read_json(tmp_path / "bids-maps/sub-01/anat/sub-01_R1map.json")
    assert [sidecar[key] for key in ("Manufacturer", "ManufacturersModelName", "MagneticFieldStrength")] == [
        "Siemens",
        "Prisma",
        3,
    ]
    assert "fl3d_2l3d4" in sidecar["SequenceName"] and sidecar["ConversionSoftwareVersion"].startswith("v1.")
    assert b"SENTINEL" not in everything_in(tmp_path / "bids") + everything_in(tmp_path / "bids-maps")
    row = {"participant_id": "sub-01", "age": "40.5", "sex": "F", "height": "1.7", "weight": "61"}
    assert read_table(tmp_path / "bids/participants.tsv", "participant_id") == [row]


def test_a_folder_of_the_toolbox_runs(shared, tmp_path):
    shutil.copytree(shared / "data/skeletons/hmri-import-acqpar/nii", tmp_path / "spm", copy_function=shutil.copyfile)
    (tmp_path / "spm").chmod(0o755)
    for path in (tmp_path / "spm").glob("*.json"):
        header = read_json(path)["acqpar"][0]
        angle, e1, data = np.radians(header["FlipAngle"]) * B1, np.exp(-R1 * header["RepetitionTime"] / 1000), DENSITY
        if "B1" in header["SequenceName"]:
            angle = np.radians(120 - 5 * header["AcquisitionNumber"]) * B1
            data = DENSITY * (abs(np.cos(angle)) * np.exp(-0.0338 / 1.192)) ** (header["EchoNumbers"] - 1)
        elif header["RepetitionTime"] == 24.5:
            data = DENSITY * np.sin(angle) * (1 - e1) / (1 - e1 * np.cos(angle)) * np.exp(-0.02 * header["EchoTime"])
        image = nib.Nifti1Image(data.astype("f4"), np.diag([-3.0, 3, 3, 1]))
        image.header["descrip"] = "SENTINEL"
        image.to_filename(path.with_suffix(".nii"))
    assert main(["import-dicom", str(tmp_path / "spm"), str(tmp_path / "bids"), "--participant-label", "01"]) == 0
    found = sidecars(tmp_path / "bids")
    assert len(found) == 44 + 10 + 6 + 3 and b"SENTINEL" not in everything_in(tmp_path / "bids")
    last = found["acq-MTw_echo-6_flip-1_mt-on_part-mag_MPM"]
    assert (last["EchoTime"], last["RepetitionTimeExcitation"], last["SpoilingRFPhaseIncrement"]) == (
        0.01404,
        0.0245,
        137,
    )
    assert [found["echo-2_flip-05_TB1EPI"].get(key) for key in ("FlipAngle", "MixingTime", "TotalReadoutTime")] == [
        115,
        0.0338,
        None,
    ]
    assert [found[f"acq-head{name}_RB1COR"]["SeriesNumber"] for name in CONTRASTS] == [2, 6, 10]
    assert main([str(tmp_path / "bids"), str(tmp_path / "maps"), *QUICK]) == 0
    assert np.nanmedian(nib.load(tmp_path / "maps/sub-01/anat/sub-01_R1map.nii.gz").get_fdata()) == pytest.approx(
        R1, rel=0.03
    )


def two_echoes(visit, *contrasts, **tags):
    return [visit.flash(contrast, echoes=2, planned=2, **tags) for contrast in contrasts]


def taken(result):
    return [each.number for each in result.series if each.files]


def test_aborted_repeated_and_copied_series(visit, run):
    visit.flash("PDw", echoes=1, planned=2)
    two_echoes(visit, "PDw", slices=5)
    for contrast in ("PDw", "T1w", "T1w"):
        for kind in ("ND", "DIS3D"):
            two_echoes(
                visit,
                contrast,
                ImageType=["ORIGINAL", "PRIMARY", "M", kind],
                AcquisitionTime=f"11{visit.number // 2}500",
            )
    shutil.copytree(visit.folder, visit.folder / "copy")
    result = run(dry_run=True)
    assert result.complete and taken(result) == [4, 8] and not (visit.folder.parent / "bids").exists()
    assert "1 of 2 echoes" in result.series[0].skipped and "5 of 8 slices" in result.series[1].skipped
    assert taken(run(dry_run=True, distortion="uncorrected", repeats="first")) == [3, 5]


def test_a_repeated_protocol_becomes_runs_with_their_own_transmit_maps(visit, run, tmp_path):
    for _ in range(2):
        visit.actual_flip_angle()
        two_echoes(visit, "PDw", "T1w")
    run()
    for n in (1, 2):
        targets = sidecars(tmp_path / "bids")[f"acq-tr2_run-{n}_TB1AFI"]["IntendedFor"]
        assert len(targets) == 4 and all(
            f"run-{n}" in each and (tmp_path / "bids" / each[6:]).exists() for each in targets
        )


def test_missing_values_are_asked_for_and_rules_give_them(visit, run, tmp_path):
    visit.spin_stimulated_echo("own3d2")
    visit.actual_flip_angle(with_times=False)
    two_echoes(visit, "PDw", "T1w", "MTw", marked=False)
    visit.static()
    reasons = [each.skipped for each in run().series]
    assert all(
        key in reason
        for key, reason in zip(("FlipAngle", "RepetitionTimeExcitation", "MTState"), reasons, strict=False)
    )
    rules = f"""
        [[series]]
        number = 1
        FlipAngle = {list(range(115, 60, -5))}
        MixingTime = 0.0338
        [[series]]
        number = 2
        RepetitionTimeExcitation = [0.1, 0.02]
        [[series]]
        name = "SCAN C*"
        role = "MTw"
    """
    assert run(rules, overwrite=True).complete
    found = sidecars(tmp_path / "bids")
    assert (
        found["acq-tr1_TB1AFI"]["RepetitionTimeExcitation"] == 0.02
        and found["acq-MTw_echo-1_flip-1_mt-on_MPM"]["MTState"]
    )
    for name in ("echo-2_flip-01_TB1EPI", "echo-1_flip-09_TB1EPI"):
        stored = nib.load(tmp_path / f"bids/sub-01/fmap/sub-01_{name}.nii.gz").get_fdata()
        np.testing.assert_array_equal(stored[:, ::-1], np.rint(visit.images[f"fmap/{name}"][0]))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("number = 1\nMixingTime = 33.8", "seconds"),
        ("number = 1\nFlipangel = 6", "FlipAngle"),
        ("role = 'B0'", "choose its series"),
        ("number = 1\nMTState = 'off'", "true or false"),
        ("number = 1\nFlipAngle = [1, 2, 3]", "lists 3 values"),
    ],
)
def test_bad_rules_are_refused(visit, run, rule, message):
    two_echoes(visit, "PDw")
    with pytest.raises(InputError, match=message):
        run(f"[[series]]\n{rule}")


def test_an_unmarked_mt_scan_is_not_taken_for_a_repeat(visit, run):
    two_echoes(visit, "PDw", "T1w", name="flash", SAR=0.1)
    two_echoes(visit, "MTw", name="flash", marked=False, SAR=0.9)
    visit.static()
    assert "series 1 or 3 may have an MT pulse" in run(dry_run=True).series[0].skipped


def test_other_transmit_maps_and_single_echoes(visit, run, tmp_path):
    slow = {"RepetitionTime": 5000, "EchoTime": 2, "MRAcquisitionType": "2D"}
    for sequence, file in (("*tfl2d1_16", "tfl_b1map"), ("*se2d2", "rf_map")):
        protocol = {"tSequenceFileName": f'""%SiemensSeq%\\{file}""'}
        visit.series(file[:2], sequence, [(DENSITY, {})], protocol, FlipAngle=8, **slow)
        visit.series(
            file[:2],
            sequence,
            [(800 * B1, {})],
            protocol,
            FlipAngle=80,
            ImageType=["DERIVED", "PRIMARY", "FLIP ANGLE MAP"],
            **slow,
        )
    for angle in (120, 60):
        visit.series(f"angle {angle}", "*epse2d1", [(DENSITY, {})], FlipAngle=angle, ScanningSequence="EP", **slow)
    visit.series("anatomy", "*tfl3d1", [(DENSITY, {})], FlipAngle=9, EchoTime=2, RepetitionTime=2300, InversionTime=900)
    for contrast in CONTRASTS:
        visit.flash(contrast, echoes=1, planned=1)
    assert run().complete
    assert {name: sidecar["FlipAngle"] for name, sidecar in sidecars(tmp_path / "bids").items()} == {
        "acq-anat_TB1TFL": 8, "acq-famp_TB1TFL": 80, "acq-anat_TB1RFM": 8, "acq-famp_TB1RFM": 80,
        "flip-1_TB1DAM": 60, "flip-2_TB1DAM": 120,
        "acq-PDw_flip-1_mt-off_MTS": 6, "acq-T1w_flip-2_mt-off_MTS": 21, "acq-MTw_flip-1_mt-on_MTS": 6,
    }  # fmt: skip
    assert_valid(tmp_path / "bids")


@pytest.mark.parametrize("kept", [0, 140, 700, -9, None])
def test_a_damaged_file_is_named_and_the_rest_converts(visit, run, kept):
    victim = two_echoes(visit, "PDw", "T1w", "MTw")[2][3]
    victim.unlink() if kept is None else victim.write_bytes(victim.read_bytes()[:kept])
    result = run()
    assert taken(result) == [1, 2] and result.series[2].failed
    assert [line.split()[0] for line in result.damaged] == [victim.name.replace(visit.patient, "X")] * (
        kept is not None
    )


def test_nothing_is_overwritten_and_a_second_run_finishes_the_first(visit, run, tmp_path):
    two_echoes(visit, "PDw", "T1w")
    run()
    before, files = everything_in(tmp_path / "bids"), sorted((tmp_path / "bids/sub-01/anat").iterdir())
    files[1].rename(files[1].with_name(f".partial-1234abcd-{files[1].name}"))
    run()
    assert sorted(files[0].parent.iterdir()) == files and len(everything_in(tmp_path / "bids")) == len(before)
    files[0].write_text('{"Edited": true}')
    with pytest.raises(InputError, match="--overwrite"):
        run()
    assert read_json(files[0]) == {"Edited": True}
    run(overwrite=True)
    assert "EchoTime" in read_json(files[0])
    with pytest.raises(InputError, match="within the export"):
        import_dicom(visit.folder, visit.folder / "bids", ImportSettings(plain=True))


def test_several_patients_and_plain_conversion(visit, run, tmp_path):
    two_echoes(visit, "PDw", "T1w")
    two_echoes(Visit(visit.folder, "SENTINEL0815"), "PDw", name="../SENTINEL pd")
    with pytest.raises(InputError, match="--visit 2") as refusal:
        run()
    assert "SENTINEL" not in str(refusal.value)
    assert taken(run(patient_id=visit.patient, dry_run=True)) == [1, 2]
    run(plain=True, folders=("patient", "date", "series"), protocol=("*pd", "scan b"))
    assert sorted(str(path.relative_to(tmp_path / "bids")) for path in tmp_path.glob("bids/**/*echo-2.nii.gz")) == [
        "patient-1/20200904/0001_X_pd/0001_X_pd_echo-2.nii.gz",
        "patient-2/20200904/0002_scan_b/0002_scan_b_echo-2.nii.gz",
    ]
    assert b"SENTINEL" not in everything_in(tmp_path / "bids")
    run(plain=True, folders=("flat",), anonymize="none", visit=2)
    assert read_json(tmp_path / "bids/0001_scan_a_echo-1.json")["PatientID"] == visit.patient
    assert nib.load(tmp_path / "bids/0001_scan_a_echo-1.nii.gz").shape == SHAPE


def test_the_header_wins_over_a_wrong_tr_of_dcm2niix(visit, run, tmp_path, monkeypatch):
    two_echoes(visit, "PDw")
    monkeypatch.setattr(convert, "read_sidecar", lambda path: read_json(path) | {"RepetitionTime": 0.24})
    run()
    assert sidecars(tmp_path / "bids")["echo-1_MEGRE"]["RepetitionTimeExcitation"] == 0.024


def test_a_key_that_dcm2niix_contradicts_is_left_to_the_header(tmp_path):
    (tmp_path / "image.json").write_text('{"MRAcquisitionType": "2D", "SAR": 1, "MRAcquisitionType": "3D", "SAR": 1}')
    assert convert.read_sidecar(tmp_path / "image.json") == {"SAR": 1}


def unpack(archive, folder):
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")


def test_a_real_export_with_a_series_for_each_echo(shared, tmp_path, run):
    unpack(shared / "data/dicom/siemens-xa30-interop/field_map.tar.xz", tmp_path / "dicom")
    assert run().complete
    found = sidecars(tmp_path / "bids")
    assert {k: v.get("EchoTime") or (v["EchoTime1"], v["EchoTime2"]) for k, v in found.items()} == VENDORS[
        "siemens-xa30"
    ]


def test_the_real_phantom_from_dicom_to_t1_and_t2(shared, tmp_path, run):
    source, bids = shared / "data/dicom/hazen-relaxometry", tmp_path / "bids"
    for name in ("inversion_recovery", "spin_echo"):
        unpack(source / f"{name}.tar.xz", tmp_path / "dicom" / name)
    assert run('[[series]]\nname = "*"\naccept_incomplete = true').complete
    assert_valid(bids)
    assert b"SENTINEL" not in everything_in(bids) and b"19020304" not in everything_in(bids)
    spheres = np.genfromtxt(source / "spheres.tsv", names=True)
    for method, suffix, flags, rows in (
        ("t1", "IRT1", [], spheres[4:12]),
        ("t2", "MESE", ["--drop-first-echo"], spheres[:9]),
    ):
        assert main(["fit", method, *map(str, bids.rglob(f"*_{suffix}.nii.gz")), str(tmp_path / "maps"), *flags]) == 0
        values = nib.load(tmp_path / f"maps/{method.upper()}map.nii.gz").get_fdata().squeeze()[:, ::-1]
        centres = zip(rows["column"].astype(int), rows["row"].astype(int), strict=True)
        found = [1000 * np.nanmedian(values[i - 2 : i + 3, j - 2 : j + 3]) for i, j in centres]
        assert found == pytest.approx(rows[f"{method.upper()}_ms"], rel=0.03)
