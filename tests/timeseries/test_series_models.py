import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm.first_level import compute_regressor
from scipy import stats

from bids_qmri.errors import InputError
from bids_qmri.timeseries import correlation
from bids_qmri.timeseries.activation import boxcar, fit_boxcar, search_p
from bids_qmri.timeseries.volumes import parse_volumes

BLOCKS = parse_volumes("21-45,76-100", 120)


@given(st.sets(st.integers(1, 30), min_size=1), st.sampled_from([",", " ", ", ", ";"]))
def test_volume_lists(numbers, separator):
    assert set(np.flatnonzero(parse_volumes(separator.join(map(str, numbers)), 30)) + 1) == numbers


@given(st.text("0123456789-, x²"))
def test_any_text_gives_volumes_or_a_message(text):
    try:
        assert parse_volumes(text, 30).any()
    except InputError as error:
        assert "selection" in str(error)


def test_ranges_count_from_one():
    assert np.flatnonzero(parse_volumes("3 - 5,9-", 10)).tolist() == [2, 3, 4, 8, 9]


@pytest.mark.parametrize("compute", [correlation.partial_correlation, correlation.recursive_correlation])
@pytest.mark.parametrize("polort", [-1, 2])
def test_correlation_agrees_with_statsmodels(compute, polort):
    rng = np.random.default_rng(0)
    reference, ort = rng.normal(size=(2, 60))
    series = (1000 + 2 * reference + ort + rng.normal(size=(3, 60))).astype("f4")
    reference[[0, 17]], series[1, 17], series[2] = np.nan, np.nan, 0
    found = compute(series, reference, correlation.nuisance_terms(60, polort, [ort, 2 * ort]))
    terms = np.column_stack([reference, ort, *(np.arange(60.0) ** power for power in range(polort + 1))])
    for voxel in (0, 1):
        fit = sm.OLS(series[voxel].astype(float), terms, missing="drop").fit()
        assert found.intensity[voxel] == pytest.approx(fit.params[0], rel=1e-5)
        assert found.correlation[voxel] == pytest.approx(fit.tvalues[0] / np.hypot(fit.tvalues[0], fit.df_resid**0.5))
    assert found.degrees_of_freedom == fit.df_resid and np.isnan(found.correlation[2])


def test_event_reference_agrees_with_nilearn():
    onsets, durations, times = np.array([5.3, 40, 71]), np.array([12, 0.9, 60]), np.arange(80) * 2.0
    expected = compute_regressor((onsets, durations, np.ones(3)), "spm", times, oversampling=100)[0][:, 0]
    np.testing.assert_allclose(correlation.event_reference(onsets, durations, times), expected, atol=0.01)


def test_median_of_three_passes_over_ignored_volumes():
    np.testing.assert_equal(correlation.median_of_three(np.array([5, 1, np.nan, 9, 2, 3])), [5, 5, np.nan, 2, 3, 3])


def test_boxcar_has_ramps():
    assert boxcar(parse_volumes("2-4", 9), 1, 3, shift=1).tolist() == [0, 0, 0.5, 1, 1, 0.75, 0.5, 0.25, 0]


def test_boxcar_fit_finds_shift_and_size():
    signal = 200 * (1 + 0.03 * np.roll(BLOCKS, 7)) + np.random.default_rng(0).normal(0, 0.2, (1, 120))
    fit = fit_boxcar(signal, BLOCKS)
    assert (fit.shift[0], fit.percent_change[0]) == pytest.approx((7, 3), rel=0.02)
    plain, expected = fit_boxcar(signal, BLOCKS, max_shift=0), stats.pearsonr(signal[0], 1.0 * BLOCKS)
    assert (plain.r[0], plain.p[0]) == pytest.approx(tuple(expected), rel=1e-5)


@pytest.mark.parametrize(("ramp", "polort"), [(0, 0), (4, 1)])
def test_p_allows_for_the_search(ramp, polort):
    p = fit_boxcar(np.random.default_rng(1).normal(100, 1, (60000, 120)), BLOCKS, ramp, ramp, polort=polort).p
    for level, tolerance in ((0.5, 0.04), (0.05, 0.08), (0.002, 0.3)):
        assert np.mean(p < level) == pytest.approx(level, rel=tolerance)


def test_far_tail_of_orthogonal_models_is_bonferroni():
    single = 2 * stats.t.sf(0.8 * np.sqrt(49 / 0.36), 49)
    assert search_p(np.array([0.8]), np.eye(50)[:5], 50) == pytest.approx(5 * single, rel=1e-6, abs=0)
