"""What the group level makes of the subjects' tables and of the maps' sidecars, as --dry-run shows it."""

import numpy as np
import pytest

from tests.studies import edit, run, save

MADE = {
    "CorrectionsApplied": {"TransmitField": "afi, smoothed by 8 mm"},
    "EstimationAlgorithm": "Variable flip angle",
    "Contrasts": {"PDw": {"FlipAngle": 6, "EchoTime": [0.0023, 0.0046]}},
    "SoftwareVersions": "VE11",
}


def write_study(root, sessions=("",)):
    """Twelve subjects, of whom the even ones are patients."""
    for n in range(1, 13):
        for session in sessions:
            name = "_".join(filter(None, [f"sub-{n:02}", session, "R1map"]))
            save(root / f"sub-{n:02}" / session / "anat" / name, np.ones((4, 4, 4)), ImagingFrequency=123 + n, **MADE)
    rows = "".join(f"sub-{n:02}\t{['patient', 'control'][n % 2]}\t{'ab'[n > 6]}\n" for n in range(1, 13))
    (root / "participants.tsv").write_text(f"participant_id\tgroup\tsite\n{rows}")


@pytest.fixture
def plan(tmp_path, capsys):
    def text(model="group", test="group", status=0):
        assert (
            run(tmp_path / "maps", tmp_path / "out", "group", "--model", model, "--test", test, "--dry-run") == status
        )
        return "".join(capsys.readouterr())

    return text


def test_a_table_from_r_without_zeros(tmp_path, plan):
    write_study(tmp_path / "maps")
    groups = ["unknown", *["patient", "Control"] * 6]
    rows = "".join(f'"{n + 20}"\t{n}\t"{group}"\n' for n, group in enumerate(groups, 1))
    (tmp_path / "maps/participants.tsv").write_text(f'"Participant_ID"\t"Group"\n{rows}')
    text = plan()
    assert "Control (5), patient (6)" in text
    assert "sub-01 is left out" in text and "with the participant_id 13" in text


def test_sessions_tables(tmp_path, plan):
    write_study(tmp_path / "maps", ("ses-01", "ses-02"))
    for n in range(1, 13):
        later = f"2;{n},5\n" if n != 3 else ""
        (tmp_path / f"maps/sub-{n:02}/sub-{n:02}_sessions.tsv").write_text(
            f"Session_ID;{'Mm'[n % 2]}onths\n1;0\n{later}"
        )
    text = plan("group * months", "group:months")
    assert "months: 0 to 12.5" in text and "changes within subjects" in text
    assert "sub-03_ses-02 is left out" in text and "a single visit shows no change" in text
    assert "session: 01 (12), 02 (12)" in plan("session", "session")
    save(tmp_path / "maps/sub-01/ses-01/anat/sub-01_ses-01_acq-fast_R1map", np.ones((4, 4, 4)))
    assert "one scan per subject and session" in plan(status=2)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"CorrectionsApplied": {"TransmitField": "unicort"}}, "unicort"),
        ({"CorrectionsApplied": {}}, "not applied"),
        ({"Contrasts": {"PDw": {"FlipAngle": 5, "EchoTime": [0.0023, 0.0046]}}}, "FlipAngle of PDw"),
        ({"SoftwareVersions": "XA30"}, "XA30"),
    ],
)
def test_maps_that_were_made_differently(tmp_path, plan, change, named):
    write_study(tmp_path / "maps")
    edit(tmp_path / "maps", "sub-01", Contrasts={"PDw": {"FlipAngle": 6.0001, "EchoTime": [0.002301, 0.0046]}})
    edit(tmp_path / "maps", "sub-02", CorrectionsApplied={"TransmitField": "afi (its own 23 mm), smoothed by 8 mm"})
    assert "differ" not in plan()
    for n in range(7, 13):
        edit(tmp_path / "maps", f"sub-{n:02}", **change)
    text = plan()
    assert named in text and "CONFOUNDED" not in text
    assert "CONFOUNDED" not in plan("group + site")
    assert "CONFOUNDED: site" in plan("group + site", "site")
