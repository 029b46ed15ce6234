"""From a test on a tiny study to what a paper needs: each option of the statistics, exclusions, tables and figures."""

import json
import shutil
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd
import PIL.Image
import pytest
from scipy import stats

from bids_qmri.errors import InputError
from bids_qmri.regions.atlases import Atlas
from bids_qmri.report.pages import TableRow
from bids_qmri.stats.design import build_design
from bids_qmri.workflows.group import analysis, statistics
from bids_qmri.workflows.group.exclusion import read_exclusions
from bids_qmri.workflows.group.regions import cluster_regions, preferred_rows
from bids_qmri.workflows.group.sample import quality_differences, sample_rows
from tests.execution.tiny_group import group, stand_in_for_anatomy
from tests.studies import AFFINE, R1, SHAPE, save

TEST = ("--model", "group + age", "--test", "group", "--permutations", 99)
PEOPLE = pd.DataFrame(
    {"participant_id": f"sub-{n:02}", "group": "ab"[n % 2], "age": 20 + n * 7 % 11, "site": "xy"[n // 7]}
    for n in range(1, 14)
)


def table(out, name):
    return pd.read_csv(out / f"group/{name}.tsv", sep="\t")


def quicken(patch):
    stand_in_for_anatomy(patch)
    summarise = analysis.summarise_member

    def with_motion(member, out):
        summary, number = summarise(member, out), int(member.subject[-2:])
        summary.quality["MotionDegradationIndex"] = {"PDw": 3 + number // 2, "T1w": 3 + number % 3}
        return summary

    patch.setattr(analysis, "summarise_member", with_motion)


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    """Group b has a lower R1 in the atlas's second region. The noise grows with the subject's number."""
    folder, rng = tmp_path_factory.mktemp("tested"), np.random.default_rng(0)
    (folder / "raw").mkdir()
    PEOPLE.to_csv(folder / "raw/participants.tsv", sep="\t", index=False)
    second = np.indices(SHAPE)[1] > 5
    save(folder / "halves", 1 + second, AFFINE)
    for n, name in enumerate(PEOPLE.participant_id, 1):
        for suffix, values in {"R1map": R1 - 0.1 * second * (n % 2), "MTsat": -R1}.items():
            save(folder / f"out/{name}/anat/{name}_{suffix}", values + rng.normal(0, 0.01 + n / 500, SHAPE))
    with pytest.MonkeyPatch.context() as patch:
        quicken(patch)
        assert group(folder / "raw", folder / "out", *TEST, "--atlas", folder / "halves.nii.gz") == 0
    return folder


@pytest.fixture
def again(tested, tmp_path, monkeypatch):
    """A function that runs the test once more, on a copy, with further flags."""
    shutil.copytree(tested / "out", tmp_path / "out")
    quicken(monkeypatch)
    flags = (*TEST, "--atlas", tested / "halves.nii.gz", "--name", "again")
    return lambda *more: group(tested / "raw", tmp_path / "out", *flags, *more)


def test_each_option_changes_the_outcome(again, tmp_path):
    def outcome(*flags):
        assert again("--maps", "mtsat", *flags) == 0
        return [
            nib.load(tmp_path / f"out/group/stats/again_WM_MTsat_{kind}.nii.gz").get_fdata() for kind in ("t", "logp")
        ]

    def changes(before, *flags):
        pairs = zip(before, outcome(*flags), strict=True)
        return [not np.allclose(first, second, equal_nan=True) for first, second in pairs]

    plain, weighted = outcome(), outcome("--quiqi")
    assert not list(tmp_path.glob("out/group/stats/again_*R1map*"))
    assert not np.allclose(plain[0], weighted[0], equal_nan=True)
    for flags in (["--tfce"], ["--permutations", 50], ["--random-seed", 1]):
        assert changes(plain, *flags) == [False, True], flags
    for flags in (["--variance-groups", "site"], ["--model", "group"], ["--test", "age"]):
        assert changes(plain, *flags) == [True, True], flags
    for flags in (["--quiqi-powers", 0], ["--quiqi-contrasts", "T1w"]):
        assert changes(weighted, "--quiqi", *flags) == [True, True], flags


def test_an_unknown_map_is_refused_before_any_work(again, capsys):
    assert again("--maps", "R1") == 2
    assert "Choose from R1map, MTsat" in capsys.readouterr().err


def test_the_regions_table_describes_the_scans_values(tested):
    out = tested / "out"
    rows = table(out, "stats/group_regions").set_index(["map", "tissue", "index"])
    values = table(out, "regions").query("tissue == 'WMcore' and index == 2").merge(PEOPLE, on="participant_id")
    native = nib.load(out / "sub-01/anat/sub-01_R1map.nii.gz").get_fdata()[7:, 6:]
    assert values.iloc[0][["R1map", "volume_ml"]].tolist() == pytest.approx([np.median(native), native.size / 100])
    row, by_group = rows.loc["R1map", "WMcore", 2], values.groupby("group").R1map
    for name, expected in {"n": by_group.size(), "mean": by_group.mean(), "sd": by_group.std()}.items():
        assert row[[f"{name}_a", f"{name}_b"]].tolist() == pytest.approx(expected.tolist(), rel=1e-4)
    assert -0.11 < row.ci_low < row.effect < row.ci_high < -0.09 and row.effect_size < -5 and row.p < 1e-6
    assert row.p_fwe_all < 0.05 < rows.loc["MTsat"].p_fwe_all.min()
    assert (rows.p_fwe_all >= rows.p_fwe).all() and (rows.p_fwe_all > rows.p_fwe + 0.2).any()
    clusters = table(out, "stats/group_clusters")
    assert (clusters.p_fwe_all >= clusters.peak_p_fwe - 1e-6).all() and clusters.p_fwe_all.min() < 0.05
    words = (out / "group/stats/group_findings.txt").read_text()
    assert "13 subjects (6 a, 7 b)" in words and "R1map in white matter had" in words and "MTsat in white" not in words
    for path in out.glob("group/**/*.tsv"):
        described = json.loads(path.with_suffix(".json").read_text())
        assert all(each["Description"] != column.replace("_", " ") for column, each in described.items()), path


def test_who_is_left_out_is_listed_with_the_reason(again, tmp_path, warned):
    (tmp_path / "exclude.csv").write_text("Participant_ID;Reason\n3;<b>moved</b>\n")
    assert again("--exclude", tmp_path / "exclude.csv", "--participant-label", *PEOPLE.participant_id[:-1]) == 0
    out = tmp_path / "out"
    assert table(out, "stats/again_omitted").to_numpy().tolist() == [
        ["sub-03", "excluded: <b>moved</b>"],
        ["sub-13", "not selected by --participant-label"],
    ]
    assert table(out, "stats/again_sample").query("variable == 'subjects'").n.tolist() == [6, 5]
    assert "sub-03" not in table(out, "protocols").scans[0] and "sub-03" not in warned()
    assert "&lt;b&gt;moved" in (page := (out / "group.html").read_text()) and "<b>moved" not in page


def test_figures_for_print_and_for_the_report(with_figures, again, tmp_path, monkeypatch):
    from bids_qmri.workflows.group.paper import make_figures

    monkeypatch.setattr(
        statistics, "make_figures", lambda design, ranked, *rest: make_figures(design, ranked[:1], *rest)
    )
    assert again("--maps", "R1map", "--quiqi") == 0
    assert all(title in (tmp_path / "out/group.html").read_text() for title in ("Design matrix", "QUIQI diagnostic"))
    pictures = sorted(tmp_path.glob("out/group/figures/again_*.png"))
    assert [path.stem.split("_")[-1] for path in pictures] == ["forest", "glass", "slices", "values"]
    for path in pictures:
        assert PIL.Image.open(path).info["dpi"] == pytest.approx((300, 300), abs=0.1)
        texts = ElementTree.parse(path.with_suffix(".svg")).findall(".//{*}text")
        assert any("R1map (1/s)" in each.text for each in texts)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("sub-01\tn/a\tblurred\n2\t1\tlate\n02\tses-1\tmoved\n", {"sub-01": "blurred", "sub-02_ses-1": "late; moved"}),
        ("", {}),
        ("sub-03\t\tblurred\n", "no subject 'sub-03'"),
        ("sub-02\t3\tblurred\n", "no session '3'"),
        ("sub-01\t\t\n", "no reason for sub-01"),
    ],
)
def test_the_table_of_exclusions(tmp_path, rows, expected):
    for folder in ("sub-01", "sub-02/ses-1", "sub-02/ses-2"):
        (tmp_path / folder).mkdir(parents=True)
    (path := tmp_path / "exclude.tsv").write_text(f"participant_id\tsession_id\treason\n{rows}")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_exclusions(path, [tmp_path])
    else:
        found = read_exclusions(path, [tmp_path])
        assert found.by_name == expected and not found.reason("02", "2")
        assert found.reason("01", "any") == expected.get("sub-01")


def design_of(model, test):
    return build_design(PEOPLE.astype(str).to_dict("records"), model, test, "table")


def test_the_sample_by_group():
    rows = pd.DataFrame(sample_rows(design_of("group + age + site", "group"))).query("group == 'b'")
    ages = PEOPLE.age[PEOPLE.group == "b"]
    assert rows[["variable", "n"]].to_numpy().tolist() == [["subjects", 7], ["age", 7], ["site", 3], ["site", 4]]
    assert rows.iloc[1, -4:].tolist() == pytest.approx(ages.agg(["mean", "std", "min", "max"]).tolist())
    assert rows.percent.iloc[2] == pytest.approx(300 / 7)


@pytest.mark.parametrize(("level", "shift", "named"), [(3, 0, []), (3, 1, ["mdi_PDw"]), (300, 1, [])])
def test_a_quality_figure_that_differs_notably_between_groups_is_named(level, shift, named):
    noise = stats.norm.rvs(0, 0.1, (13, 2), random_state=0)
    cells = [
        {"mdi_PDw": level + shift * (name == "b") + first, "pd_error": 1 + second, "GM_ml": 500 + 99 * (name == "b")}
        for name, (first, second) in zip(PEOPLE.group, noise, strict=True)
    ]
    rows = [TableRow("", None, each, []) for each in cells]
    assert list(quality_differences(design_of("group", "group"), rows, 0.05)) == named


@pytest.mark.parametrize(
    ("cortex", "white", "tissue", "name"),
    [
        ([1] + [0] * 19, [0] * 20, "GM", ""),
        ([1] + [2] * 19, [5] * 20, "GM", "2"),
        ([1] * 3 + [2] * 17, [5] * 20, "GM", "1"),
        ([1] * 20, [5] * 20, "WM", "5"),
        ([1] * 20, [0] * 20, "WM", "1"),
        (range(1, 21), [0] * 20, "GM", "several regions"),
    ],
)
def test_a_cluster_is_not_named_after_a_sliver(cortex, white, tissue, name):
    atlases = [Atlas(each, np.array(labels), {}, "") for each, labels in {"DK": cortex, "WM": white}.items()]
    assert cluster_regions((np.arange(20),), (0,), atlases, tissue)["region"] == name


def test_a_core_is_preferred_where_it_was_tested():
    listed = [("DK", 1, "GM", 0.01), ("DK", 1, "GMcore", 0.5), ("DK", 2, "GMcore", np.nan), ("DK", 2, "GM", 0.2)]
    listed += [("DK", 1, "WMcore", 0.1), ("WM", 1, "WMcore", 0.3)]
    rows = [
        dict(zip(("atlas", "index", "tissue", "p_fwe"), each, strict=True), map="R1map", statistic=1) for each in listed
    ]
    assert [[row["p_fwe"] for row in preferred_rows(rows, each, "R1map")] for each in ("GM", "WM")] == [
        [0.2, 0.5],
        [0.3],
    ]
