import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from nilearn.mass_univariate import permuted_ols

from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Image
from bids_qmri.stats.clusters import cluster_rows
from bids_qmri.stats.design import build_design
from bids_qmri.stats.permutation import permutation_test
from bids_qmri.stats.quiqi import quiqi_diagnostic, quiqi_weights


def _rows(count=24):
    rng = np.random.default_rng(1)
    return [
        {
            "participant_id": f"sub-{i}",
            "group": ["control", "als"][i % 2],
            "site": "abc"[i % 3],
            "age": f"{40 + 12 * (i % 2) + rng.normal(0, 8):.1f}",
        }
        for i in range(count)
    ]


def _design(model="group + age", test="group", rows=None, variance_groups="none"):
    return build_design(rows or _rows(), model, test, "participants.tsv", variance_groups)


@pytest.mark.parametrize("weighted", [False, True])
def test_agrees_with_statsmodels(weighted):
    rng = np.random.default_rng(0)
    data, weights = rng.normal(50, 1, (24, 3)).astype("f4"), rng.uniform(0.2, 3, 24) if weighted else None
    table = pd.DataFrame(_rows()).astype({"age": float}).assign(y=data[:, 0].astype(float))
    table["age"] -= table["age"].mean()
    fit = smf.wls("y ~ group * age + site", table, weights=weights if weighted else 1).fit()
    for test, name, sign in [
        ("group", "group[T.control]", -1),
        ("group:age", "group[T.control]:age", -1),
        ("site[c,a]", "site[T.c]", 1),
    ]:
        effect, t, _ = permutation_test(data, _design("group * age + site", test), weights, 9)
        assert (effect[0], t[0]) == pytest.approx((sign * fit.params[name], sign * fit.tvalues[name]), rel=1e-4)
    omnibus = permutation_test(data, _design("group * age + site", "site"), weights, 9)
    assert omnibus.t[0] == pytest.approx(fit.f_test("site[T.b] = 0, site[T.c] = 0").fvalue, rel=1e-4)


def test_permutations_agree_with_nilearn():
    design = _design()
    data = np.random.default_rng(0).normal(size=(24, 60)) + design.tested * np.linspace(0, 3, 60)
    data[3, 0], data[:, 1] = np.nan, 7
    logp = permutation_test(data, design, None, 3000).logp
    theirs = permuted_ols(design.tested, data[:, 2:], design.nuisance[:, 1:], n_perm=3000, random_state=0, verbose=0)
    assert np.isnan(logp[:2]).all() and np.nanmax(logp) > 2
    np.testing.assert_allclose(10 ** -logp[2:], 10 ** -theirs["logp_max_t"][0], atol=0.04)


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        ("~ 1 + group*age - group:age", ["group", "age"]),
        ("group * (age + C(site))", ["group", "age", "site", "site", "age:group", "group:site", "group:site"]),
        ("group + age * age", ["group", "age", "age:age"]),
        ("group + BDI-II (sum)", ["group", "BDI-II (sum)"]),
    ],
)
def test_formulas(model, terms):
    design = _design(model, rows=[row | {"BDI-II (sum)": str(n * n)} for n, row in enumerate(_rows())])
    assert [term for term in design.column_terms if term != "intercept"] == terms
    if "age:age" in terms:
        np.testing.assert_allclose(design.matrix[:, -1], design.matrix[:, -2] ** 2)


def test_spellings_of_sex_and_codes_for_missing_values():
    rows = [row | {"sex": ["M", "F", "male", "Female"][n % 4]} for n, row in enumerate(_rows())]
    assert _design("sex", "sex[male,f]", rows).variables["sex"].levels == ("F", "M")
    assert not _design(rows=rows).notes
    rows[0]["age"], rows[1]["group"] = "999", "#NV"
    design = _design(rows=rows)
    assert design.statistic == "t" and "#NV" in design.left_out["sub-1"] and "age = 999" in design.notes[1]


@pytest.mark.parametrize(("test", "weighted"), [("group", False), ("group", True), ("site", True)])
def test_family_wise_error_with_a_confound(test, weighted):
    rng, design = np.random.default_rng(2), _design("group + age + site", test)
    variance = np.geomspace(1, 20 if weighted else 1, 24) * np.tile([1, 3 if weighted else 1], 12)
    age = np.array([[float(row["age"])] for row in _rows()])
    hits = []
    for seed in range(400):
        data = age + rng.normal(size=(24, 40)) * np.sqrt(variance)[:, None]
        hits.append(permutation_test(data, design, 1 / variance if weighted else None, 99, seed).logp.max() > 1.3)
    assert 0.025 <= np.mean(hits) <= 0.075


def test_quiqi_recovers_variances_and_gains_power():
    rng, design = np.random.default_rng(3), _design()
    index = rng.uniform(2, 9, 24)
    variance = 1 + (index / 3) ** 3
    data = 80 + rng.normal(size=(24, 3000)) * np.sqrt(variance)[:, None]
    data[:, :300] += 7 * design.tested
    data *= rng.uniform(0.5, 2, 3000)
    weights = quiqi_weights(data, design, index)
    assert weights == pytest.approx(1 / variance / np.mean(1 / variance), rel=0.08)
    plain, weighted = ((permutation_test(data, design, w, 199).logp[:300] > 1.3).mean() for w in (None, weights))
    assert weighted > 1.5 * plain
    assert quiqi_diagnostic(data, design, index).r_squared > 0.9
    assert quiqi_diagnostic(data, design, index, weights).r_squared < 0.4
    assert quiqi_weights(data, design, index, powers=[0]) == pytest.approx(1)


def test_tables_as_people_type_them():
    rows = _rows()
    clean = _design(rows=rows[1:])
    rows[0]["age"], rows[2]["group"], rows[3]["age"] = "N/A", "Control", rows[3]["age"].replace(".", ",")
    design = _design("Group+age", rows=rows)
    assert design.rows == tuple(range(1, 24)) and len(design.notes) == 3
    np.testing.assert_allclose(design.matrix, clean.matrix)
    assert "higher values in als than in Control" in design.meaning


@pytest.mark.parametrize(
    ("change", "model", "test", "message"),
    [
        ({"age": "34 y"}, "group + age", "group", "not a plain number"),
        ({"participant_id": "sub-1"}, "group", "group", "more than once"),
        ({}, "group + print(1)", "group", "no column"),
        ({}, "group", "age", "not a term"),
        ({}, "group + group:age", "group", "without"),
        ({}, "group + participant_id", "group", "parameters"),
        ({}, "group + copy", "group", "rank-deficient"),
        ({}, "group - 1", "group", "intercept"),
        ({}, "group + (age", "group", "not a formula"),
        ({}, "group * age * site * copy * age", "group", "at most 4"),
        ({}, "site", "site[a,z]", "two different labels"),
    ],
)
def test_refusals(change, model, test, message):
    rows = [row | {"copy": row["group"]} for row in _rows()]
    rows[0] |= change
    with pytest.raises(InputError, match=message):
        _design(model, test, rows)


def test_clusters_keep_signs_apart(oblique):
    t = np.full((6, 6, 6), np.nan, "f4")
    t[1:3, 2, 2], t[3, 2, 2], t[5, 5, 5] = [5, 6], -8, 1
    rows = cluster_rows(Image(t / 2, oblique), Image(t, oblique), Image(abs(t) / 2, oblique))
    assert [(row["voxels"], row["peak_statistic"], row["mean_effect"]) for row in rows] == [(1, -8, -4), (2, 6, 2.75)]
    assert [rows[1][axis] for axis in "xyz"] == pytest.approx((oblique @ [2, 2, 2, 1])[:3], abs=0.01)
