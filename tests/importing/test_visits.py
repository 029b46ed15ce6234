"""Visits as four vendors export them: odd series, repeats, copies, and scans spread over series or packed into one."""

import random
import shutil

import nibabel as nib
import numpy as np
import pytest
from pydicom import uid

from bids_qmri.cli.main import main
from bids_qmri.files import read_json
from tests import studies
from tests.dicom.vendors import MPM, SIZE, SLICES, VENDORS, Scanner, compress, enhanced
from tests.importing.test_importing import assert_valid, everything_in

WHOLE = {
    f"acq-{name}_echo-{n + 1}_flip-{1 + (angle > 6)}_mt-{'on' if mt else 'off'}_MPM": value + n
    for name, (angle, mt, value) in MPM.items()
    for n in (0, 1)
}
MTS = {"acq-PDw_flip-1_mt-off_MTS": 100, "acq-T1w_flip-2_mt-off_MTS": 200, "acq-MTw_flip-1_mt-on_MTS": 60}
ONE = {"echoes": [2.3]}
CALIBRATION = {"tr": 6, "echoes": [2.0], "voxel": 6.0, "ScanningSequence": "RM", "sequence": "own3d"}
NORMALISED = {"ImageType": ["ORIGINAL", "PRIMARY", "M", "ND", "NORM"]}


@pytest.fixture(params=VENDORS)
def scanner(request):
    return Scanner(request.param)


class Outcome:
    """An import through the command line: the number in each image by name, the sidecars and the messages."""

    def __init__(self, folder, subject, status, log):
        self.folder, self.status, self.log = folder, status, log
        self.warnings = [line for line in log.splitlines() if "warning" in line]
        images = folder.glob(f"sub-{subject}/*/*.nii.gz")
        self.paths = {path.name.partition("_")[2].removesuffix(".nii.gz"): path for path in images}
        self.values = {name: round(nib.load(path).get_fdata().mean(), 3) for name, path in self.paths.items()}

    def sidecar(self, name):
        return read_json(self.paths[name].with_suffix("").with_suffix(".json"))

    def is_clean(self, values):
        assert (self.status, self.warnings, self.values) == (0, [], values)
        return True


@pytest.fixture
def run(tmp_path, capsys):
    def run(scanner, rules=None, order=None, subject="01"):
        for name in ("dicom", f"bids/sub-{subject}"):
            shutil.rmtree(tmp_path / name, ignore_errors=True)
        scanner.export(tmp_path / "dicom", order)
        (tmp_path / "rules.toml").write_text(f"[[series]]\n{rules}" if rules else "")
        paths = [tmp_path / "dicom", tmp_path / "bids", "--rules", tmp_path / "rules.toml"]
        status = main(["import-dicom", *map(str, paths), "--participant-label", subject])
        outcome = Outcome(tmp_path / "bids", subject, status, capsys.readouterr().err)
        written = everything_in(outcome.folder) + outcome.log.encode()
        assert b"SENTINEL" not in written and b"19020304" not in written
        return outcome

    return run


def spin_echo(scanner, name, value, echoes, **tags):
    images = [{"value": value + n, "EchoTime": te, "echo": n + 1} for n, te in enumerate(echoes)]
    usual = {"ScanningSequence": "SE", "RepetitionTime": 3000, "FlipAngle": 90, "MRAcquisitionType": "2D", "SAR": 0.3}
    return scanner.scan(name, images, **usual | tags)


def dynamic(scanner):
    images = [{"value": 10 * n, "dynamic": n} for n in range(1, 7)]
    scanner.scan("perfusion", images, EchoTime=2.3, RepetitionTime=5, FlipAngle=12)


ODD = [
    lambda s: s.gre("localizer", 20, 7, tr=8, echoes=[4], voxel=7.0, slices=2),
    lambda s: s.gre("SWAN" if s.vendor == "ge" else "t2_swi", 15, 7, tr=28, echoes=[6, 12]),  # on the MPM's grid
    lambda s: s.gre("clinical", 15, 7, tr=28, echoes=[20]),  # likewise
    lambda s: s.gre("tof", 18, 7, tr=22, echoes=[3.4], voxel=0.5, mt=True),
    lambda s: s.gre("mprage", 9, 7, tr=2300, echoes=[2.3], InversionTime=900),
    lambda s: s.gre("t1w", 21, 7, again=True, ImageType=["DERIVED", "PRIMARY", "T1 MAP"], **ONE),
    lambda s: spin_echo(s, "pd+t2", 7, [10, 90]),
    dynamic,
]


def test_the_mpm_is_the_same_whatever_the_order_the_numbers_and_the_company(scanner, run):
    order, expected = random.Random(scanner.vendor), dict(WHOLE)
    company = order.sample(ODD, len(ODD))
    for n, name in enumerate(order.sample(list(MPM), 3)):
        for add in company[n::3]:
            add(scanner)
        scanner.gre("a", 6, 10 + n, **CALIBRATION)
        scanner.gre("b", 6, 20 + n, body=True, **CALIBRATION)
        scanner.mpm(name)
        expected |= {f"acq-head{name}_RB1COR": 10 + n, f"acq-body{name}_RB1COR": 20 + n}
    outcome = run(scanner, order=order)
    assert outcome.is_clean(expected) and outcome.log.count("skipped") >= len(ODD)


def with_further_protocols(scanner):
    for angle in (3, 15):
        scanner.gre("vfa", angle, angle, voxel=3.0, echoes=[1.2])
    scanner.mpm()
    scanner.gre("iron", 15, 30, tr=50, echoes=[5, 10], voxel=1.0)
    spin_echo(scanner, "t2", 40, [10, 20, 30])
    for time in (800, 50, 2000):
        spin_echo(
            scanner, "t1", time, [10], ScanningSequence=["SE", "IR"], InversionTime=time, RepetitionTime=time + 900
        )
    for angle in (60, 120):
        scanner.gre("b1", angle, angle, tr=8000, voxel=5.0, **ONE)
    return scanner


def test_a_further_protocol_leaves_the_names_alone_and_everything_is_valid(run):
    expected = WHOLE | {"acq-set2_flip-1_VFA": 3, "acq-set2_flip-2_VFA": 15}
    expected |= {"acq-set3_echo-1_MEGRE": 30, "acq-set3_echo-2_MEGRE": 31}
    expected |= {"echo-1_MESE": 40, "echo-2_MESE": 41, "echo-3_MESE": 42, "flip-1_TB1DAM": 60, "flip-2_TB1DAM": 120}
    expected |= {"inv-1_IRT1": 50, "inv-2_IRT1": 800, "inv-3_IRT1": 2000}
    for vendor in VENDORS:
        outcome = run(with_further_protocols(Scanner(vendor)), subject=vendor)
        assert outcome.is_clean(expected)
        written = outcome.sidecar("inv-2_IRT1")
        assert (written["InversionTime"], written["RepetitionTimePreparation"]) == (0.8, 1.7), vendor
    assert_valid(outcome.folder)


def test_what_looks_wanted_and_is_left_out_draws_a_warning(scanner, run):
    scanner.mpm(**ONE)
    numbers = [
        scanner.gre("again", 30, 7, tr=40, **ONE),
        scanner.gre("other grid", 21, 7, voxel=2.2, **ONE),
        scanner.gre("lonely", 6, 7, body=True, **CALIBRATION),
        scanner.gre("b1 60", 60, 7, tr=8000, voxel=5.0, **ONE),
    ]
    outcome = run(scanner)
    assert (outcome.status, outcome.values) == (0, MTS)
    assert [int(line.split()[2]) for line in outcome.warnings] == numbers


def test_a_stranger_does_not_turn_two_contrasts_into_three(run):
    scanner = Scanner("philips")
    scanner.mpm("PDw", "T1w")
    scanner.gre("clinical", 12, 7, tr=20, echoes=[3.2])
    outcome = run(scanner)
    assert outcome.values == {name: value for name, value in WHOLE.items() if "MTw" not in name}
    assert len(outcome.warnings) == 1 and "clinical" in outcome.warnings[0]


@pytest.mark.parametrize("options", [{"SAR": 2.0, "tr": 30}, {}])
def test_a_fourth_contrast_is_left_out_of_a_whole_mpm(run, options):
    scanner = Scanner("xa")
    scanner.gre("other", 12, 7, **options)
    scanner.mpm()
    outcome = run(scanner)
    assert (outcome.status, outcome.values) == (0, WHOLE) and all("other" in line for line in outcome.warnings)
    assert outcome.warnings


def test_half_an_afi_is_a_failure_and_unfiltered_copies_win(run):
    scanner = Scanner("ge")
    scanner.gre("AFI", 60, 7, tr=20, voxel=5.0, **ONE)
    for name, (angle, mt, value) in MPM.items():
        scanner.gre(name, angle, 7, mt=mt, **ONE)
        scanner.gre(f"ORIG {name}", angle, value, mt=mt, again=True, **ONE)
    outcome = run(scanner)
    assert (outcome.status, outcome.values) == (1, MTS) and "AFI needs two images" in outcome.warnings[0]


def test_coarse_scans_between_the_contrasts_are_calibrations_unless_they_are_localisers(run):
    for options, count in (({}, 3), ({"MRAcquisitionType": "2D"}, 0)):
        scanner = Scanner("siemens")
        for name in MPM:
            scanner.gre("quick", 6, 9, **CALIBRATION | options)
            scanner.mpm(name, **ONE)
        assert run(scanner).is_clean(MTS | {f"acq-head{name}_RB1COR": 9 for name in list(MPM)[:count]})


@pytest.mark.parametrize(
    ("name", "options", "sign"),
    [("third", {"tr": 30}, "SAR"), ("third", {"tr": 29, "SAR": None}, "TR"), ("MT on", {"SAR": 0.0058}, "MT pulse")],
)
def test_an_unmarked_mt_scan_is_asked_about(scanner, run, name, options, sign):
    scanner.mpm("PDw", "T1w", **ONE)
    number = scanner.gre(name, 6, 60, mt=True, marked=False, **ONE | options)
    outcome = run(scanner)
    assert outcome.status == 2 and sign in outcome.warnings[0] and "MTState" in outcome.warnings[0]
    assert run(scanner, f"number = {number}\nMTState = true").is_clean(MTS)


def test_like_scans_are_repeats_even_without_private_elements(scanner, run):
    for name, angle, value in (("fa3", 3, 1), ("fa15", 15, 2), ("once more", 15, 3)):
        scanner.gre(name, angle, value, stripped=True, **ONE)
    assert run(scanner).is_clean({"flip-1_VFA": 1, "flip-2_VFA": 3})


def test_two_mt_states_in_one_series(scanner, run):
    def visit(*images):
        scanner.series.clear()
        scanner.mpm("T1w", **ONE)
        return scanner.scan("both", images, EchoTime=2.3, RepetitionTime=25, FlipAngle=6, SAR=1.3, mt=True)

    number = visit({"value": 100}, {"value": 60, "dynamic": 2})
    assert "List MTState" in run(scanner).log
    assert run(scanner, f"number = {number}\nMTState = [false, true]").is_clean(MTS)
    visit({"value": 100, "mt": False}, {"value": 60, "dynamic": 2})
    assert run(scanner).is_clean(MTS)


def test_a_dropped_repetition_is_mentioned(run):
    scanner = Scanner("siemens")
    scanner.mpm("PDw", "T1w", **ONE)
    images = [{"value": 61}, {"value": 60, "dynamic": 2}]
    scanner.scan("mtw", images, EchoTime=2.3, RepetitionTime=25, FlipAngle=6, mt=True)
    outcome = run(scanner)
    assert outcome.values == MTS and "left out: 1 magnitude image" in outcome.warnings[0]


@pytest.mark.parametrize("lack", [{"slices": 2}, {"planned": 2}])
def test_an_aborted_scan_fails_unless_the_same_scan_follows(scanner, run, lack):
    for marked in (True, False):
        scanner.series.clear()
        scanner.gre("flash", 6, 7, mt=True, marked=marked, **ONE | lack)
        scanner.gre("flash", 6, 100, **ONE)
        scanner.mpm("T1w", **ONE)
        outcome = run(scanner)
        assert outcome.status == 1 and "incomplete" in outcome.warnings[0] and "repeated" not in outcome.log
    scanner.gre("second try", 6, 60, mt=True, **ONE)
    del scanner.series[0]
    scanner.minute -= 20
    scanner.gre("flash", 6, 7, mt=True, **ONE | lack)
    assert run(scanner).is_clean(MTS)


def test_copies_form_one_set(scanner, run):
    def visit(kinds):
        scanner.series.clear()
        for (name, (angle, mt, value)), own in zip(MPM.items(), kinds, strict=True):
            for n, kind in enumerate(own):
                marks = {"SeriesDescription": f"PU:{name}"} if scanner.vendor == "ge" else NORMALISED
                options = ONE | (marks if kind == "n" else {})
                scanner.gre(name, angle, value + 1000 * (kind == "n"), mt=mt, again=n > 0, **options)
        return run(scanner)

    assert visit(["pn", "np", "p"]).is_clean(MTS)
    outcome = visit(["n", "pn", "pn"])
    assert outcome.values == {name: value + 1000 for name, value in MTS.items()} and "NORM" in outcome.warnings[0]
    outcome = visit(["n", "pn", "p"])
    assert outcome.status == 2 and "lacks a copy that is not normalised" in outcome.log


def test_normalised_contrasts_are_not_calibrated_again(run):
    scanner = Scanner("siemens")
    scanner.gre("a", 6, 10, **CALIBRATION)
    scanner.gre("b", 6, 20, body=True, **CALIBRATION)
    scanner.mpm(**ONE | NORMALISED)
    outcome = run(scanner)
    assert outcome.values == MTS and "correct them twice" in outcome.warnings[0]


def test_names_tell_the_truth(scanner, run):
    scanner.mpm("MTw", "T1w", **ONE)
    outcome = run(scanner)
    assert set(outcome.values) == set(MTS) - {"acq-PDw_flip-1_mt-off_MTS"} and "PDw scan is missing" in outcome.log
    scanner.series.pop()
    scanner.mpm("PDw", **ONE)
    assert run(scanner).is_clean({"mt-on_MTR": 60, "mt-off_MTR": 100})


def test_echoes_of_transmit_scans_are_ordered_as_acquired(scanner, run):
    images = [
        {"value": 10 * n + echo, "EchoTime": te, "echo": echo, "dynamic": n}
        for n in (1, 2, 3)
        for echo, te in ((1, 39.06), (2, 19.53))
    ]
    scanner.scan("b1", images, RepetitionTime=500, FlipAngle=0, ScanningSequence="RM", sequence="own")
    pair = [{"value": 5, "EchoTime": 3, "RepetitionTime": 20}, {"value": 4, "EchoTime": 2, "RepetitionTime": 100}]
    scanner.scan("dual", [pair[0], pair[1] | {"echo": 2}], FlipAngle=60)
    rule = 'name = "b1"\nFlipAngle = [110, 90, 70]\nMixingTime = 0.03\n'
    rule += 'TotalReadoutTime = 0.01\nPhaseEncodingDirection = "i"'
    expected = {f"echo-{echo}_flip-0{4 - n}_TB1EPI": 10 * n + echo for n in (1, 2, 3) for echo in (1, 2)}
    assert run(scanner, rule).is_clean(expected | {"acq-tr1_TB1AFI": 5, "acq-tr2_TB1AFI": 4})


def test_phase_joins_its_scan(scanner, run):
    for name in ("PDw", "MTw"):
        angle, mt, value = MPM[name]
        scanner.gre("flash", angle, value, mt=mt)
        scanner.gre("flash", angle, value + 10, mt=mt, again=True, ImageType=["ORIGINAL", "PRIMARY", "P", "ND"])
    parts = {"mag": 0, "phase": 10}
    assert run(scanner).is_clean(
        {n.replace("_MPM", f"_part-{p}_MPM"): v + parts[p] for n, v in WHOLE.items() if "T1w" not in n for p in parts}
    )


def planned(outcome, capsys):
    """What `participant` would do with an import."""
    assert studies.run(outcome.folder, outcome.folder.with_name("out"), "participant", "--dry-run") == 0
    return capsys.readouterr().out


def test_the_scanners_own_b1_map(scanner, run, capsys):
    scaled = {"RescaleSlope": 0.05, "RescaleIntercept": 0, "scale_slope": 3}  # floating-point values would be 700
    images = [{"value": 9}, {"value": 2100, "ImageType": ["ORIGINAL", "PRIMARY", "M_B1", "M", "B1"], **scaled}]
    number = scanner.scan("field", images, EchoTime=1, RepetitionTime=30, FlipAngle=60, voxel=5.0)
    scanner.mpm(**ONE)
    if scanner.vendor != "philips":
        assert "unit" in run(scanner).warnings[0]
    outcome = run(scanner, None if scanner.vendor == "philips" else f'number = {number}\nUnits = "percent"')
    assert outcome.is_clean(MTS | {"TB1map": 105, "magnitude": 9})
    assert outcome.sidecar("TB1map")["Units"] == "percent" and len(outcome.sidecar("TB1map")["IntendedFor"]) == 3
    if scanner.vendor == "philips":
        assert_valid(outcome.folder)
    assert "registered through sub-01_magnitude.nii.gz" in planned(outcome, capsys)


def test_relaxometry_in_other_layouts(run):
    scanner = Scanner("ge")
    for te in (80, 10, 40, 40):
        spin_echo(scanner, f"te {te}", te + scanner.count, [te])
    for time in (100, 400, 1600):
        inverted = {"ScanningSequence": ["SE", "IR"], "InversionTime": time}
        spin_echo(scanner, "ir", time, [10], ImageType=["ORIGINAL", "PRIMARY", "R"], **inverted)
        scanner.gre("look-locker", 8, 7, tr=4, InversionTime=time, **ONE)
    outcome = run(scanner)
    assert outcome.values == {"echo-1_MESE": 11, "echo-2_MESE": 43, "echo-3_MESE": 80} | {
        f"inv-{n}_part-real_IRT1": time for n, time in enumerate((100, 400, 1600), 1)
    }
    assert len(outcome.warnings) == 3 and "gradient-echo readout" in outcome.warnings[0]


@pytest.mark.parametrize("vendor", ["siemens", "philips"])
def test_enhanced_files_with_several_kinds_of_frame(run, vendor):
    scanner = Scanner(vendor)
    scanner.mpm()
    images = [{"value": 5, "RepetitionTime": 30}, {"value": 4, "RepetitionTime": 150}]
    images += [{"value": 105, "RepetitionTime": 30, "ImageType": ["ORIGINAL", "PRIMARY", "T1 MAP", "NONE"]}]
    scanner.scan("dual", images, EchoTime=2, FlipAngle=60)
    scanner.series = [[enhanced(files)] for files in scanner.series]
    outcome = run(scanner)
    assert outcome.is_clean(WHOLE | {"acq-tr1_TB1AFI": 5, "acq-tr2_TB1AFI": 4}) and "1 computed image" in outcome.log


@pytest.mark.parametrize(
    "syntax", [uid.JPEGLosslessSV1, uid.JPEG2000Lossless, uid.RLELossless], ids=lambda s: s.keyword
)
@pytest.mark.parametrize("as_enhanced", [False, True])
def test_compressed_files_give_the_same_voxels(run, tmp_path, capsys, syntax, as_enhanced):
    scanner = Scanner("philips")
    scanner.gre("iron", 15, np.random.default_rng(0).integers(0, 4000, (SLICES, SIZE, SIZE)))
    plain = {name: nib.load(path) for name, path in run(scanner).paths.items()}
    plain = {name: (image.get_fdata(), image.affine) for name, image in plain.items()}
    if as_enhanced:
        scanner.series = [[enhanced(scanner.series[0])]]
    for file in scanner.series[0]:
        compress(file, syntax)
    outcome = run(scanner)
    assert outcome.status == 0 and len(plain) == 2
    for name, (voxels, affine) in plain.items():
        np.testing.assert_array_equal(nib.load(outcome.paths[name]).get_fdata(), voxels)
        np.testing.assert_allclose(nib.load(outcome.paths[name]).affine, affine, atol=1e-4)
    victim = tmp_path / "dicom/SENTINEL.0000.dcm"
    victim.write_bytes(victim.read_bytes()[:-40])
    assert main(["import-dicom", str(victim.parent), str(tmp_path / "cut"), "--participant-label", "01"]) > 0
    assert "Copy it again" in capsys.readouterr().err
