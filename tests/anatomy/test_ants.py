"""ANTs as the other way to a warp."""

import tempfile
from dataclasses import replace

import numpy as np
import pytest

from bids_qmri.anatomy import segment
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.syn import register_syn
from bids_qmri.imaging.warp import Warp


@pytest.mark.slow
def test_syn_finds_a_known_displacement_twice_alike_and_leaves_nothing(oblique, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    grid = Grid((20, 26, 16), oblique)
    points, shift = grid.positions() - grid.centre, np.array([1.5, -1.0, 0.8])
    inside = np.linalg.norm(points, axis=-1) < 13

    def pattern(at):
        return Image((2 + np.sin(at / 4).sum(-1) / 2 + np.cos(at / 3).prod(-1)).astype("f4"), oblique)

    images = pattern(points), pattern(points - shift), Image(np.ones(grid.shape), oblique)
    first, second = (register_syn(*images, iterations=(20, 10)) for _ in range(2))
    np.testing.assert_allclose(first.data[inside].mean(0), shift, atol=0.2)
    np.testing.assert_array_equal(first.data, second.data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("own", "theirs", "method", "words"),
    [
        (0.85, None, "builtin", None),
        (0.66, 0.8, "ants", "SyN was used instead"),
        (0.7, 0.65, "builtin", "did no better"),
    ],
)
def test_ants_is_the_second_try(monkeypatch, own, theirs, method, words):
    tissue, still = Image(np.full((8, 8, 8), 0.5), np.diag([13, 13, 13, 1])), Image(np.zeros((4, 4, 4, 3)), np.eye(4))
    classes = {"GM": tissue.with_data(1.3 * tissue.data), "WM": tissue, "CSF": tissue}
    sound = segment.Segmentation(classes, tissue, Warp(np.eye(4), still, still), 1, 1, 0)

    def attempt(channels, options, affine=None):
        dice = {"builtin": own, "ants": theirs}[options.registration]
        return replace(sound, template_dice=dice + 0, registration=options.registration)

    monkeypatch.setattr(segment, "_warp_and_segment", attempt)
    result = segment.segment_head([tissue])
    assert result.registration == method
    assert words in result.warnings[0] if words else result.warnings == ()
