"""What a run says while it works, and at its end."""

import io
import logging
import sys

from bids_qmri import progress
from bids_qmri.execution.closing import warning_lines
from tests.studies import maps_only, write_mpm


def test_warnings_are_counted_by_kind_whatever_their_figures():
    warnings = {f"sub-0{n}": [f"PD scatters by {n}.5% in sub-0{n}_PDmap. Look at it."] for n in range(1, 5)}
    warnings |= {"sub-05": [], "sub-06": ["No transmit field."]}
    assert warning_lines(warnings) == [
        "5 subject(s) warned:",
        "  4 subjects: PD scatters by 1.5% in sub-01_PDmap.",
        "  sub-06: No transmit field.",
    ]
    assert warning_lines({"sub-01": []}) == []


def test_a_run_ends_with_the_report_that_most_needs_reading(tmp_path, caplog):
    write_mpm(tmp_path / "raw")
    write_mpm(tmp_path / "raw", "02", b1="none")
    assert maps_only(tmp_path / "raw", tmp_path / "out") == 0
    done, count, kind, report = caplog.messages[-4:]
    assert (done, count) == ("2 of 2 subject(s) finished.", "1 subject(s) warned:") and "No transmit field" in kind
    assert report == f"Read the report {tmp_path}/out/sub-02.html, and 1 more beside it"


def test_a_terminal_gets_one_bar_and_a_log_gets_lines(monkeypatch, caplog):
    for is_terminal in (True, False):
        stream = io.StringIO()
        stream.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr(sys, "stderr", stream)
        with caplog.at_level(logging.INFO, "bids_qmri"):
            for _ in progress.track("ab", "Subjects"):
                with progress.step("fitting"):
                    assert list(progress.track("xy", "Inner")) == ["x", "y"]
        assert ("Subjects: 0 of 2" in stream.getvalue()) == is_terminal and "Inner" not in stream.getvalue()
        assert ("fitting" in caplog.messages) != is_terminal
