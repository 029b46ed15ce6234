import tomllib
from pathlib import Path

import pytest

from bids_qmri.quality.anatomy_steps import AnatomyStep
from bids_qmri.quality.steps import Step


@pytest.mark.parametrize(("name", "steps"), [("methods", Step), ("anatomy", AnatomyStep)])
def test_every_step_has_its_sentence_and_every_sentence_its_step(name, steps):
    paragraphs = tomllib.loads((Path(__file__).parents[2] / f"boilerplate/{name}.toml").read_text("utf-8"))
    assert {key for sentences in paragraphs.values() for key in sentences} == set(steps)
