"""Whatever a user does in whatever order, no result is lost unnamed, and a last full run leaves no trace of it."""

import json
import logging
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from bids_qmri.progress import noting_messages
from bids_qmri.workflows.participant import subject
from tests.execution.tiny_group import group, stand_in_for_anatomy
from tests.studies import contents, edit, maps_only, write_megre, write_mpm

SESSIONS = st.sampled_from([(), (), ("--session-label", 1), ("--session-label", 2)])
FILTERS = st.sampled_from(
    [None, None, {"anat": {"suffix": "MEGRE"}}, {"anat": {"suffix": "MPM"}}, {"mpm": {"mt": "off"}}]
)
SETTINGS = st.sampled_from([(), (), ("--b1", "none"), ("--r2star-fit", "ols"), ("--overwrite",)])
INPUTS = st.sampled_from(["*ses-1*.gz", "*ses-2*.*", "*_MPM.*", "*ses-1*MEGRE.*", "*MTw*", "*ses-2_TB1map.*"])


class Reruns(RuleBasedStateMachine):
    def __init__(self, start):
        super().__init__()
        self.folder = Path(shutil.copytree(start, tempfile.mkdtemp(), dirs_exist_ok=True))
        self.raw, self.out = self.folder / "raw", self.folder / "out"
        self.hidden = {}
        self.as_at_the_start = True  # in the values of the inputs and of the settings

    def check(self, command, *flags):
        before = [path for path in self.out.rglob("*.*") if path.name.endswith((".gz", ".tsv", ".h5"))]
        with noting_messages() as messages:
            command(self.raw, self.out, *flags)
        named = "\n".join(text for level, text in messages if level == logging.WARNING and "Removed, since" in text)
        lost = [path.name for path in before if not path.exists()]
        assert [name for name in lost if name not in named] == []
        assert not [text for _, text in messages if "This is a bug" in text]
        return lost

    @rule(sessions=SESSIONS, query=FILTERS, setting=SETTINGS, fails=st.sampled_from([False, False, True]))
    def participant(self, sessions, query, setting, fails):
        (self.folder / "filter.json").write_text(json.dumps(query))
        flags = (*sessions, *setting, *(("--bids-filter-file", self.folder / "filter.json") if query else ()))
        self.as_at_the_start &= setting in ((), ("--overwrite",)) and "mpm" not in (query or {})
        with pytest.MonkeyPatch.context() as patch:
            if fails:
                patch.setattr(subject, "run_job", lambda *_: bytearray(1 << 60))
            lost = self.check(maps_only, *flags)
        assert not lost or not (fails or self.as_at_the_start)

    @rule(sessions=SESSIONS, width=st.sampled_from([6, 9]))
    def group(self, sessions, width):
        assert not self.check(group, *sessions, "--fwhm", width) or not self.as_at_the_start

    @rule(pattern=INPUTS, as_link=st.booleans())
    def hide(self, pattern, as_link):
        for path in [path for path in self.raw.rglob(pattern) if path.is_file()]:
            self.hidden[path] = path.read_bytes()
            path.unlink()
            if as_link:
                path.symlink_to("not-fetched")

    @rule()
    def restore(self):
        for path, content in self.hidden.items():
            path.unlink(missing_ok=True)
            path.write_bytes(content)
        self.hidden.clear()

    @rule(angle=st.sampled_from([21, 22]))
    def change_a_sidecar(self, angle):
        self.restore()
        edit(self.raw, "ses-1_acq-T1w", FlipAngle=angle)
        self.as_at_the_start = False

    def teardown(self):
        self.restore()
        for out in (self.out, self.folder / "fresh"):
            assert maps_only(self.raw, out) == group(self.raw, out) == 0
        made, fresh = contents(self.out), contents(self.folder / "fresh")
        assert [name for name in made | fresh if made.get(name) != fresh.get(name)] == []
        shutil.rmtree(self.folder)


@pytest.mark.slow
def test_any_sequence_of_runs(tmp_path, monkeypatch):
    stand_in_for_anatomy(monkeypatch)
    for session in "12":
        write_mpm(tmp_path / "raw", session=session, noise=2, seed=int(session))
        write_megre(tmp_path / "raw", session=session)
    assert maps_only(tmp_path / "raw", tmp_path / "out") == group(tmp_path / "raw", tmp_path / "out") == 0
    limits = settings(
        max_examples=8, stateful_step_count=8, suppress_health_check=list(HealthCheck), phases=[Phase.generate]
    )
    run_state_machine_as_test(lambda: Reruns(tmp_path), settings=limits)
