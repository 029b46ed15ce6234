"""Tests with unequal variances and repeated visits, TFCE and reliability, against other libraries and definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, ndimage, stats
from statsmodels.stats.oneway import anova_oneway

from bids_qmri.errors import InputError
from bids_qmri.parallel import thread_limit
from bids_qmri.stats.design import build_design
from bids_qmri.stats.incomplete import subjects_with_values
from bids_qmri.stats.permutation import permutation_test
from bids_qmri.stats.quiqi import quiqi_weights
from bids_qmri.stats.reliability import reliability
from bids_qmri.stats.tfce import STEP, enhance, face_neighbours


def study(sizes, visits=1, missed=0.0):
    rng = np.random.default_rng(0)
    rows = [
        {"participant_id": f"sub-{n:02}", "group": str(group), "session": str(visit + 1)}
        | {"months": f"{visit * rng.uniform(8, 16):.1f}", "age": f"{30 + 7 * (n % 6) + visit}"}
        for n, group in enumerate(np.repeat(list("abc")[: len(sizes)], sizes))
        for visit in range(visits)
        if visit == 0 or rng.random() >= missed
    ]
    return pd.DataFrame(rows).assign(y=rng.normal(size=len(rows)) * [1 + 2 * (row["group"] == "a") for row in rows])


def design_of(table, model, test, variance_groups="auto"):
    return build_design(table.drop(columns="y").to_dict("records"), model, test, "table", variance_groups)


def fit(table, model, test, variance_groups="auto"):
    design = design_of(table, model, test, variance_groups)
    result = permutation_test(table.y.to_numpy()[list(design.rows), None], design, None, 9)
    return result.effect[0], result.t[0]


def test_groups_give_welchs_t_and_brown_and_forsythes_f():
    table = study((7, 15))
    a, b = (table.y[table.group == group] for group in "ab")
    welch = (b.mean() - a.mean(), stats.ttest_ind(b, a, equal_var=False).statistic)
    assert fit(table, "group", "group") == pytest.approx(welch, rel=1e-5)
    assert fit(table, "group", "group", "Group") == pytest.approx(welch, rel=1e-5)
    assert fit(table.replace({"group": {"a": "0", "b": "1"}}), "group", "group") == pytest.approx(welch, rel=1e-5)
    assert fit(table, "group", "group", "none")[1] == pytest.approx(stats.ttest_ind(b, a).statistic, rel=1e-5)
    table = study((7, 15, 10))
    expected = anova_oneway(table.y, table.group, use_var="bf").statistic
    assert fit(table, "group", "group")[1] == pytest.approx(expected, rel=1e-5)


def test_two_visits_give_the_tests_of_the_differences():
    table = study((7, 12), visits=2, missed=0.2)
    wide = table.pivot(index=["group", "participant_id"], columns="session", values="y").dropna()
    change = wide["2"] - wide["1"]
    paired = stats.ttest_rel(wide["2"], wide["1"]).statistic
    assert fit(table, "session", "session") == pytest.approx((change.mean(), paired), rel=1e-5)
    welch = stats.ttest_ind(change["b"], change["a"], equal_var=False).statistic
    assert fit(table, "group * session", "group:session")[1] == pytest.approx(welch, rel=1e-5)
    design = design_of(table, "session", "session")
    assert design.subject_count == len(wide) == 19 - len(design.left_out) < 19


@pytest.mark.parametrize(
    ("model", "test", "theirs", "column"),
    [
        ("group * months", "group:months", "C(participant_id) + months + ill:months", "ill:months"),
        ("group + months", "group", "ill + months", "ill"),
        ("group + age", "age", "ill + age", "age"),
    ],
)
def test_uneven_visits_agree_with_statsmodels_and_the_sandwich_by_hand(model, test, theirs, column):
    table = study((7, 12), visits=4, missed=0.3)
    numeric = table.astype({"months": float, "age": float}).assign(ill=1.0 * (table.group == "b"))
    found = smf.ols(f"y ~ {theirs}", numeric).fit()
    x = found.model.exog
    influence = np.linalg.pinv(x)[found.model.exog_names.index(column)]
    free = np.eye(len(x)) - x @ np.linalg.pinv(x)
    variance = 0
    for own in table.groupby("participant_id").indices.values():
        shares, axes = linalg.eigh(free[np.ix_(own, own)])
        root = axes[:, shares > 1e-8] / np.sqrt(shares[shares > 1e-8]) @ axes[:, shares > 1e-8].T
        variance += (influence[own] @ root @ found.resid.to_numpy()[own]) ** 2
    effect = found.params[column]
    assert fit(table, model, test) == pytest.approx((effect, effect / np.sqrt(variance)), rel=1e-4)


def test_p_equals_that_of_trying_every_sign():
    table = study((4, 5))
    data = np.random.default_rng(0).normal(size=(9, 1100)) + np.arange(1100) / 150 * (np.arange(9) < 4)[:, None]
    residuals = (data - data.mean(axis=0)) * np.sqrt(9 / 8)

    def welch(values):
        return abs(stats.ttest_ind(values[:4], values[4:], equal_var=False).statistic)

    signs = np.array([(*each, 1) for each in itertools.product((1, -1), repeat=8)])
    maxima = np.array([welch(residuals * each[:, None]).max() for each in signs])
    expected = (maxima[:, None] >= welch(data) * (1 - 1e-9)).mean(axis=0)
    results = []
    for threads in (1, 2):
        with thread_limit(threads):
            results.append(permutation_test(data, design_of(table, "group", "group")).logp)
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(10 ** -results[0], expected, atol=1.1 / 256)


@pytest.mark.parametrize(
    ("sizes", "visits", "model", "test"),
    [
        ((10, 30), 1, "group + age", "group"),
        ((8, 14, 24), 1, "group", "group"),
        ((10, 30), 3, "group * session", "group:session"),
    ],
)
def test_family_wise_error_when_the_small_group_varies_more(sizes, visits, model, test):
    table, rng = study(sizes, visits, missed=0.15), np.random.default_rng(1)
    design = design_of(table, model, test)
    spread = np.where(table.group.to_numpy()[list(design.rows), None] == "a", 2, 1)
    hits = []
    for seed in range(200):
        own = rng.normal(size=(design.subject_count, 60))[design.subject_numbers]
        data = spread * (own + rng.normal(size=own.shape))
        hits.append(permutation_test(data, design, None, 99, seed).logp.max() > 1.3)
    assert 0.015 <= np.mean(hits) <= 0.075


def test_quiqi_fits_each_groups_variance():
    table, rng = study((10, 30)), np.random.default_rng(0)
    index = rng.uniform(2, 6, 40)
    variance = np.where(table.group == "a", 4 + index**2, 3)
    weights = quiqi_weights(
        rng.normal(size=(40, 3000)) * np.sqrt(variance)[:, None], design_of(table, "group", "group"), index
    )
    assert weights == pytest.approx(1 / variance / np.mean(1 / variance), rel=0.08)


def test_small_groups_are_named():
    assert not design_of(study((6, 6)), "group", "group").notes
    assert "p can be too small" in design_of(study((4, 9)), "group", "group").notes[0]
    assert "vary alike" in design_of(study((2, 9)), "group", "group").notes[0]
    assert design_of(study((8, 9, 2)), "group", "group[a,b]").variance_groups
    with pytest.raises(InputError, match="takes at least 3"):
        design_of(study((2, 9), visits=3), "group * session", "group:session", "none")
    with pytest.raises(InputError, match="however many visits"):
        design_of(study((2,), visits=6), "months", "months")


def test_sessions_go_by_their_numbers():
    table = study((8,), visits=3).replace({"session": {"1": "baseline", "2": "M6", "3": "M12"}})
    assert design_of(table, "session", "session").variables["session"].levels == ("baseline", "M6", "M12")


def test_tfce_equals_its_integral():
    rng = np.random.default_rng(0)
    mask = rng.random((7, 6, 5)) > 0.15
    heights = np.rint(8 * ndimage.gaussian_filter(rng.normal(size=mask.shape), 1) / STEP) * STEP * mask
    expected = np.zeros(mask.shape)
    for level, sign in itertools.product(np.arange(STEP / 2, abs(heights).max(), STEP), (1, -1)):
        labels = ndimage.label(sign * heights > level)[0]
        expected += (labels > 0) * np.sqrt(np.bincount(labels.ravel())[labels]) * level**2 * STEP
    np.testing.assert_allclose(enhance(heights[mask], face_neighbours(mask)), expected[mask], rtol=1e-3, atol=1e-4)


def test_reliability_of_shrout_and_fleiss_example():
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    found = reliability([*ratings, [3, np.nan]])
    assert (found.subjects, found.scans) == (6, 24)
    assert (found.icc, found.within_sd**2) == pytest.approx((0.17, 6.26), abs=0.005)
    assert found.cv_percent == pytest.approx(100 * np.sqrt(6.264) / np.mean(ratings), rel=1e-3)
    assert reliability([[1.0], [2.0]]) is None


@pytest.mark.parametrize(
    ("visits", "model", "test", "variance_groups"),
    [(1, "group + age", "group", "none"), (1, "group", "group", "auto"), (3, "group * months", "group:months", "auto")],
)
def test_a_voxel_that_some_lack_is_tested_on_the_others(visits, model, test, variance_groups):
    table = study([7, 9], visits, missed=0.2)
    design = design_of(table, model, test, variance_groups)
    data = np.repeat(table.y.to_numpy()[list(design.rows), None], 3, axis=1)
    subjects = table.participant_id.to_numpy()[list(design.rows)]
    data[subjects == "sub-02", 1] = np.nan
    data[subjects < "sub-05", 2] = np.nan
    result = permutation_test(data, design, None, 99, incomplete=True)
    expected = [fit(each, model, test, variance_groups) for each in (table, table[table.participant_id != "sub-02"])]
    np.testing.assert_allclose(np.transpose([result.effect[:2], result.t[:2]]), expected, rtol=1e-4)
    assert np.isfinite(result.logp).tolist() == [True, True, False]
    assert subjects_with_values(data, design)[1] == design.subject_count - 1


@pytest.mark.parametrize("variance_groups", ["none", "auto"])
def test_incomplete_voxels_keep_the_family_wise_error(variance_groups):
    design = design_of(study([8, 8]), "group", "group", variance_groups)
    found = []
    for seed in range(120):
        data = np.random.default_rng(seed).normal(size=(16, 24))
        data[[0, 1, 9], :12] = np.nan
        found.append(permutation_test(data, design, None, 99, seed, incomplete=True).logp.max() > -np.log10(0.205))
    assert 0.11 < np.mean(found) < 0.29


def test_tfce_spans_a_lesion():
    design = design_of(study([8, 8]), "group", "group")
    data = np.random.default_rng(0).normal(size=(16, 64)) + 2 * np.sign(design.tested)
    data[3, 20:40] = np.nan
    assert permutation_test(data, design, None, 49, 0, np.ones((4, 4, 4), bool), incomplete=True).logp.min() > 1.3
