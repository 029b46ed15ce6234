import tomllib
from pathlib import Path

from bids_qmri.quality.steps import Step


def test_every_step_has_its_sentence_and_every_sentence_its_step():
    paragraphs = tomllib.loads((Path(__file__).parents[2] / "boilerplate/methods.toml").read_text("utf-8"))
    assert {key for sentences in paragraphs.values() for key in sentences} == set(Step)
