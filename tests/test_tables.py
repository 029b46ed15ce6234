"""Tables as people, spreadsheets and R save them."""

import csv
import io
import logging
from contextlib import suppress

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_qmri import files
from bids_qmri.dataset.plain import read_events
from bids_qmri.errors import InputError
from bids_qmri.tables import cell_numbers, is_missing, match_label, read_numbers, read_table
from tests.studies import run

ROWS = [{"participant_id": "sub-01", "age": "23"}, {"participant_id": "sub-02", "age": "31"}]
WAVE = np.round(np.sin(np.arange(40) / 3), 4)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.tsv"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        '"participant_id"\t"age"\n"1"\t"sub-01"\t23\n"7"\t"sub-02"\t31\n',
        '"participant_id" "age"\n"1" "sub-01" 23\n"2" "sub-02" 31\n',
        '"","participant_id","age"\n"1","sub-01",23\n"2","sub-02",31\n',
        "participant_id\tage\n1\tsub-01\t23\n2\tsub-02\t31\n",
        "sep=;\r\nParticipant ID;AGE;\r\nsub-01;23;\r\n;;\r\nsub-02;31;\r\n",
        "participant_id, age and more\nparticipant_id\tage\nsub-01\t23\t\nsub-02\t31\t\n",
    ],
)
def test_forms_of_one_table(saved, text):
    assert read_table(saved(text), "participant_id", ["age"]) == ROWS


@given(
    st.lists(st.lists(st.text('ab ",;é', max_size=6).map(str.strip), min_size=2, max_size=2), min_size=1, max_size=5),
    st.sampled_from("\t;,"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_a_spreadsheet_writes_is_read_back(saved, cells, delimiter, quoting, encoding):
    text, rows = io.StringIO(), [[f"sub-{n}", *row] for n, row in enumerate(cells)]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([["id", "x", "y"], *rows])
    assert [list(row.values()) for row in read_table(saved(text.getvalue().encode(encoding)), "id")] == rows


@given(st.lists(st.lists(st.text('a" ', max_size=4), min_size=2, max_size=2), min_size=1, max_size=6))
def test_stray_quotation_marks_lose_no_row(saved, cells):
    text = "x\ty\tid\n" + "".join(f"{x}\t{y}\t{n}\n" for n, (x, y) in enumerate(cells))
    assert [row["id"] for row in read_table(saved(text), "id")] == [str(n) for n in range(len(cells))]


def test_a_cell_with_a_line_break_and_a_row_above_the_header_are_mentioned(saved, caplog):
    rows = read_table(saved('0\tlost\nid\tnote\n1\t"moved\na lot"\n2\tfine\n'), "id")
    assert [row["note"] for row in rows] == ["moved a lot", "fine"]
    assert "lines 3 to 4" in caplog.text and "line 1" in caplog.text


@given(st.lists(st.tuples(st.integers(0, 60), st.binary(max_size=3) | st.sampled_from([b'"', b"\t", b"\n", b","]))))
def test_damaged_tables_are_read_or_refused(saved, damage):
    for whole in (b'onset\tduration\tword\n1.5\t2\t"a"\n4\tn/a\tb\n', b'"x" "y"\n"1" 0,5 1\n"2" NA 2\n'):
        for place, patch in damage:
            whole = whole[:place] + patch + whole[place + 1 :]
        for read in (read_events, read_numbers, lambda path: read_numbers(path, allow_missing=True)):
            with suppress(InputError):
                assert len(read(saved(whole)))


def test_cells():
    assert cell_numbers(["1,250", "0,5", "−2", "1.250", "3 y"]) == [1.25, 0.5, -2, None, None]
    assert cell_numbers(["1,250", "1.250"]) == [None, 1.25]
    assert all(map(is_missing, ["N.A.", "#NV", "#DIV/0!", "Unknown", " "]))
    assert not any(map(is_missing, ["none", "0", "no", "#1"]))
    assert [match_label(c, "sub", ["01", "2", "02", "P3"]) for c in ("1", "Sub-001", "2", "002", "p3", "4")] == [
        *("01", "01", "2", None, "P3", None)
    ]


@pytest.mark.parametrize(
    "text",
    [
        "Motion, run 1\na\tb\n0,5\tn/a\n1,25\t2\n",
        '"a" "b"\n"1" 0.5 NA\n"2" 1.25 2\n',
        ",a,b\n0,0.5,\n1,1.25,2\n",
        "a;b\r\n0,5;#NV\r\n1,25;2 # last\r\n",
    ],
)
def test_forms_of_confounds(saved, text):
    np.testing.assert_array_equal(read_numbers(saved(text), allow_missing=True), [[0.5, np.nan], [1.25, 2]])


def test_settings_have_a_size_limit_of_their_own(saved):
    path = saved("{}" + " " * files.MAX_SETTINGS_BYTES)
    assert files.read_json(path) == {}
    for read in (files.read_settings_json, files.read_toml):
        with pytest.raises(InputError, match="limit of 1 MB"):
            read(path)


@pytest.fixture
def correlate(tmp_path):
    """The correlation of a noisy wave, given a flag and the text of its file."""
    series = (100 + WAVE + np.random.default_rng(0).normal(size=(3, 3, 2, 40))).astype("f4")
    nib.Nifti1Image(series, np.eye(4)).to_filename(tmp_path / "bold.nii")

    def first_voxel(flag, text, *flags):
        (tmp_path / "given.tsv").write_text(text)
        assert run("correlate", tmp_path / "bold.nii", tmp_path / "out", flag, tmp_path / "given.tsv", *flags) == 0
        return nib.load(tmp_path / "out/correlation.nii.gz").dataobj[0, 0, 0]

    first_voxel.course = series[0, 0, 0]
    return first_voxel


def test_references_and_confounds_through_the_command(correlate, tmp_path, caplog):
    german = "Block design, run 1\n" + "\n".join(f"{value:.4f}".replace(".", ",") for value in WAVE)
    assert correlate("--reference", german) == pytest.approx(np.corrcoef(WAVE, correlate.course)[0, 1], abs=1e-5)
    np.savetxt(tmp_path / "wave.txt", WAVE)
    motion = np.random.default_rng(1).random(39)
    left = [y[1:] - np.polyval(np.polyfit(motion, y[1:], 1), motion) for y in (WAVE, correlate.course)]
    confounds = "framewise_displacement\nn/a\n" + "\n".join(map(str, motion))
    found = correlate("--ort", confounds, "--reference", tmp_path / "wave.txt")
    assert found == pytest.approx(np.corrcoef(*left)[0, 1], abs=1e-5)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_events_through_the_command(correlate, caplog):
    flags = ("--repetition-time", 2, "--trial-type", "face")
    plain = correlate("--events", "onset\tduration\ttrial_type\n4.5\t10\tface\n30\t0\tface\n50\t8\tface\n", *flags)
    assert "event(s)" not in caplog.text
    typed = 'Onset;Duration;Trial_Type;word\n4,5;10;Face;"come\n30;n/a;face;here\nn/a;2;face;\n50;8;FACE;now"\n'
    assert correlate("--events", typed, *flags) == plain
    assert "no onset" in caplog.text and "no duration" in caplog.text and "misspelt" not in caplog.text
    assert correlate("--events", f"{typed}60;2;fcae;\n", *flags) == plain
    assert "Is it face, misspelt?" in caplog.text
