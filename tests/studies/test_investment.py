"""The paper's investment application, on a made-up extract of Compustat."""

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax import studies
from bgre_jax.studies.investment import FORMULA, _entries

pytestmark = pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")


@pytest.fixture(scope="module")
def extract():
    """Made-up accounts of 16 firms, of which the first five each fail one screen."""
    rng, firms = np.random.default_rng(0), [f"{firm:06}" for firm in range(1, 17)]
    index = pd.MultiIndex.from_product([firms, range(1997, 2021)], names=["gvkey", "fyear"])
    sizes = {"ppent": 100, "capx": 20, "sale": 300, "ebitda": 50, "txt": 5, "xint": 3, "dvt": 2}
    rows = pd.DataFrame({k: v * rng.lognormal(0, 0.2, len(index)) for k, v in sizes.items()}, index)
    rows = rows.assign(sale_fn=pd.Series(dtype="str"), indfmt="INDL").drop(("000001", 1999))
    rows.loc[("000002", 2010), "xint"] = np.nan
    rows.loc[("000003", 2019), "ppent"] = 0
    rows.loc[("000004", 2005), "sale"] = -1
    rows.loc[("000005", 2007), "sale_fn"] = "AB"
    rows.loc[("000006", 1998), "capx"] = np.nan
    financial = rows.loc[["000007"]].assign(indfmt="FS", capx=np.nan)
    return pd.concat([rows, financial]).sample(frac=1, random_state=0).reset_index()


def test_the_sample_and_variables_follow_the_data_appendix(extract, tmp_path):
    extract.rename(columns=str.upper).to_csv(tmp_path / "extract.csv", index=False)
    panel = studies.compustat_panel(tmp_path / "extract.csv")
    assert panel["firm"].unique().tolist() == [f"{firm:06}" for firm in range(6, 17)]
    assert panel["year"].tolist() == list(range(2000, 2020)) * 11
    assert len(panel.attrs["notes"]) == 4
    firm = extract.query("gvkey == '000009'").set_index("fyear")
    now, opening = firm.loc[2000], firm.loc[1999, "ppent"]
    flow = now.ebitda - now.txt - now.xint - now.dvt
    expected = [now.capx / opening, flow / opening, np.log(now.ppent), np.log(now.sale / opening)]
    np.testing.assert_allclose(panel.set_index(["firm", "year"]).loc["000009", 2000], expected)


def test_an_extract_without_footnotes_says_that_mergers_are_kept(extract):
    panel = studies.compustat_panel(extract.drop(columns="sale_fn"))
    assert panel["firm"].nunique() == 12
    assert "mergers are kept" in panel.attrs["notes"][0]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda rows: rows.drop(columns=["capx", "dvt"]), "lacks 'capx', 'dvt'"),
        (lambda rows: rows.drop(columns="indfmt"), "two rows.*000007"),
        (lambda rows: rows[rows["fyear"] < 2015], "Fewer than two firms"),
    ],
)
def test_a_wrong_extract_is_refused(extract, damage, message):
    with pytest.raises(bg.InputError, match=message):
        bg.study("investment", data=damage(extract))


def test_a_prior_that_no_model_reads_is_refused(extract):
    with pytest.raises(bg.InputError, match="concentration would be ignored"):
        bg.study("investment", data=extract, models=["pooled"], prior=bg.Prior(concentration=1.0))


def test_the_twelve_models_are_the_papers():
    paper = studies.paper_table().query("study == 'investment'")
    entries = _entries(None, bg.Prior())
    assert set(entries) == set(paper["design"].str[:-5] + " " + paper["estimator"])
    assert all(label.startswith(model.slopes) for label, (model, _) in entries.items())


def test_the_study_is_a_rolling_backtest_beside_the_papers_figures(extract, tmp_path):
    sampling = {"chains": 2, "draws": 500, "warmup": 20}
    options = {"data": extract, "models": ["pooled"], "out": tmp_path, **sampling}
    table = bg.study("investment", **options)
    rmsfe = table.query("metric == 'rmsfe'")
    assert rmsfe["design"].tolist() == [f"common-slopes-{year}" for year in range(2015, 2020)]
    assert rmsfe["paper"].tolist() == [0.0926, 0.1386, 0.2625, 0.1160, 0.1150]
    assert "11 firms" in table.attrs["notes"][0]

    firms = studies.compustat_panel(extract)
    window, keys = firms[firms["year"].between(2004, 2018)], {"unit": "firm", "time": "year"}
    fit = bg.fit(FORMULA, window, **keys, model="pooled", prior="paper", thin=1, **sampling)
    assert rmsfe["value"].iloc[-1] == pytest.approx(fit.forecast().score(firms)["rmsfe"])

    pd.testing.assert_frame_equal(bg.study("investment", **options), table)
    with pytest.raises(bg.InputError, match="other settings"):
        bg.study("investment", **options | {"data": extract.assign(capx=extract["capx"] + 1)})
