import numpy as np
import pytest

from bids_qmri.errors import InputError
from bids_qmri.models.denoise import lcpca, mppca
from bids_qmri.parallel import thread_limit

pytestmark = pytest.mark.parametrize("denoise", [mppca, lcpca])


def _rank_three(shape=(20, 11, 9), phase=False):
    rng = np.random.default_rng(0)
    truth = rng.uniform(20, 60, (*shape, 3)) @ rng.uniform(0.2, 2, (3, 22))
    noisy = truth + rng.normal(0, 2, truth.shape)
    if phase:
        turn = np.exp(0.02j * np.arange(shape[0])[:, None, None, None] + 1j * np.arange(22))
        return truth, ((noisy + 1j * rng.normal(0, 2, truth.shape)) * turn).astype(np.complex64)
    return truth, noisy.astype(np.float32)


@pytest.mark.parametrize(("shape", "phase"), [((20, 11, 9), False), ((20, 11, 9), True), ((24, 24, 1), False)])
def test_finds_rank_and_noise(denoise, shape, phase):
    truth, noisy = _rank_three(shape, phase)
    result = denoise(noisy)
    assert result.data.dtype == np.float32
    assert np.median(result.noise_sd) == pytest.approx(2, rel=0.03)
    assert np.median(result.rank) == pytest.approx(3, abs=0.6)
    assert np.std(result.data - truth) < 0.9
    assert abs(np.mean(result.data - truth)) < 0.05


def test_independent_of_threads_and_scale(denoise):
    _, noisy = _rank_three((41, 6, 6))
    with thread_limit(1):
        alone = denoise(noisy).data
    with thread_limit(4):
        assert np.array_equal(denoise(noisy).data, alone)
    np.testing.assert_allclose(denoise(noisy * np.float32(1e-9)).data * 1e9, alone, rtol=1e-4)


def test_leaves_unusable_voxels_alone(denoise):
    truth, noisy = _rank_three()
    noisy[:4], noisy[14:, ..., :6], noisy[8, 5, 5, 3] = 0, 0, np.nan
    mask = np.ones(noisy.shape[:3], bool)
    mask[:, :2] = False
    result = denoise(noisy, mask)
    assert np.isnan(result.data).sum() == 1
    assert not result.data[noisy == 0].any()
    assert np.array_equal(result.data[~mask], noisy[~mask])
    assert np.isnan(result.noise_sd[:4]).all()
    assert np.median(result.noise_sd[17:, 3:]) == pytest.approx(2, rel=0.05)
    assert np.std((result.data - truth)[17:, 3:, :, 6:]) < 1.1


def test_refuses_too_few_images(denoise):
    with pytest.raises(InputError, match="at least 4"):
        denoise(np.ones((5, 5, 5, 3), np.float32))


def test_leaves_no_noise_floor(denoise):
    truth, noise = np.linspace(12, 4, 22), np.random.default_rng(0).normal(size=(2, 16, 16, 16, 22))
    clean = denoise(np.hypot(truth + noise[0], noise[1])).data
    assert clean.mean(axis=(0, 1, 2)) == pytest.approx(truth, rel=0.012)  # the floor is 3 % at the last echo
