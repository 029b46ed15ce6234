import shutil

import numpy as np
import pytest

from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import write_image


@pytest.fixture(scope="module", autouse=True)
def _view_extra():
    pytest.importorskip("plotly", reason="needs the view extra")


@pytest.fixture(scope="module")
def browser():
    pytest.importorskip("playwright")
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on the PATH")
    from tests.viewer.browser import chromium

    with chromium() as running:
        yield running


@pytest.fixture
def view(browser, tmp_path):
    """Opens paths in the browser; what is saved goes to `tmp_path / "out"`."""
    from tests.viewer.browser import opened

    return lambda *paths, **settings: opened(browser, paths, output_dir=tmp_path / "out", **settings)


@pytest.fixture
def series(tmp_path, oblique):
    """`in/run.nii`, with a volume every 2 s. Four voxels at i = 2, 3 and j = 4, 5 rise by 20 % in volumes 11 to 20."""
    data = np.random.default_rng(0).normal(100, 1, (12, 14, 5, 40)).astype(np.float32)
    data[2:4, 4:6, 2, 10:20] += 20
    write_image(Image(data, oblique), tmp_path / "in" / "run.nii", 2.0)
    return Image(data, oblique)
