"""Monte Carlo studies: their cells, metrics, seeds, failures and folders."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax import studies
from bgre_jax.studies.simulation.bayesian import RunLength
from bgre_jax.studies.simulation.designs import DESIGNS
from bgre_jax.studies.simulation.estimators import OwnMetrics
from bgre_jax.studies.simulation.metrics import draw_metrics, group_accuracy
from bgre_jax.studies.simulation.named import PAPER_STUDIES
from bgre_jax.studies.simulation.runner import Runner, study_cells
from bgre_jax.studies.tables import tidy

pytestmark = pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")

SMALL = {"reps": 3, "designs": ["dgp1"], "models": ["pooled"]}


def simulator(key):
    return DESIGNS["dgp5"].draw(np.random.default_rng(np.asarray(jax.random.key_data(key))))


def values(table, estimator):
    return table[table["estimator"] == estimator].set_index("metric")["value"]


def test_the_named_studies_have_the_papers_cells():
    ours = {
        (cell.study, cell.design, cell.source.simulator.n_groups, cell.label, metric)
        for name in PAPER_STUDIES
        for cell in study_cells(name, None, None, None, RunLength())
        for metric in cell.metrics
        if cell.is_published
    }
    paper = studies.paper_table().query("study != 'investment'").drop(columns="value")
    assert ours == set(paper.itertuples(index=False, name=None))


def test_the_table_holds_means_and_errors_beside_the_papers_figures():
    table, rows = (bg.study("main", **SMALL, average=average) for average in (True, False))
    assert " ".join(table) == "study design true_k estimator metric value mc_se paper"
    np.testing.assert_allclose(table["value"], rows[table["metric"]].mean())
    np.testing.assert_allclose(table["mc_se"], rows[table["metric"]].sem(), atol=1e-15)
    assert table.set_index("metric").loc["rho_bias", "paper"] == 0.2447
    for changed in [{"prior": "default"}, {"models": {"pooled": ("pooled", "default")}}]:
        assert bg.study("main", **SMALL | changed)["paper"].isna().all()


@pytest.mark.parametrize("model", ["pooled", "flat"])
def test_metrics_agree_with_least_squares(model):
    panel = simulator(jax.random.key(0))
    table = bg.study(designs={"one": lambda _: panel}, models=[model], reps=1, prior="paper")
    before, after, found = panel.y[:, :-2], panel.y[:, 1:-1], values(table, model)
    centre = {"axis": 1 if model == "flat" else None, "keepdims": True}
    deviations = before - before.mean(**centre)
    rho = (deviations * after).sum() / (deviations**2).sum()
    effects = (after - rho * before).mean(**centre).ravel()
    errors = effects + rho * panel.y[:, -2] - panel.y[:, -1]
    assert found["rho_bias"] == pytest.approx(rho - 0.7, abs=0.003)
    assert found["alpha_bias"] == pytest.approx(effects.mean() - 2.5, abs=0.03)
    assert found["error"] == pytest.approx(errors.mean(), abs=0.02)
    assert found["rmsfe"] == pytest.approx(np.sqrt((errors**2).mean()), rel=0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_prior_needs_only_one_of_the_models_that_share_it_to_use_it():
    options = {"models": ["pooled", "ti-homo"], "reps": 1, "draws": 50, "warmup": 50}
    table = bg.study("main", **SMALL | options, prior=bg.Prior(concentration=500.0))
    assert values(table, "pooled")["avg_k"] == 1
    assert values(table, "ti-homo")["avg_k"] > 50


def test_a_users_study_has_regressors_gaps_and_known_groups():
    def with_regressor(key):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        groups, x = np.repeat(["b", "a"], 20), rng.normal(size=(40, 12))
        effects = np.where(groups == "a", 2.0, -1.0)
        y = effects[:, None] + 3 * x + 0.1 * rng.normal(size=x.shape)
        for period in range(1, 12):
            y[:, period] += 0.5 * y[:, period - 1]
        y[0], y[1, -2], y[2, -1], y[3, 4] = np.nan, np.nan, np.nan, np.nan
        return bg.Simulation(y, x, groups, effects, 0.5)

    models = {"oracle": bg.Model(groups=bg.Column("group"))}
    table = bg.study(designs={"mine": with_regressor}, models=models, reps=2)
    found = values(table, "oracle")
    assert set(zip(table.study, table.design, table.true_k, strict=True)) == {("custom", "mine", 2)}
    assert abs(found["rho_bias"]) < 0.01
    assert abs(found["alpha_bias"]) < 0.03
    assert found["rmsfe"] < 0.15
    assert found[["avg_k", "accuracy_group1", "accuracy_group2"]].tolist() == [2, 1, 1]


def test_a_replication_depends_only_on_the_seed_the_design_and_its_index():
    def first_three(name="main", **options):
        rows = bg.study(name, **SMALL | options, average=False)
        rows = rows.query("design == 'dgp1' and true_k == 4 and estimator == 'pooled'")
        return rows[["rho_bias", "crps"]].to_numpy()[:3]

    expected = first_three()
    larger = {
        "reps": 5,
        "batch_size": 2,
        "designs": ["dgp2", "dgp1"],
        "models": ["flat", "pooled"],
    }
    np.testing.assert_allclose(first_three("vary-k", **larger), expected, atol=1e-8)
    assert not np.isclose(first_three(seed=1), expected).any()


def test_progress_that_is_asked_for_reaches_a_file(capsys):
    bg.study("main", **SMALL, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_studies_share_the_work_of_their_common_cells():
    cells = [
        c for n in ("main", "vary-k") for c in study_cells(n, None, ["flat"], None, RunLength())
    ]
    assert (len(cells), Runner(cells, 1, 0, None, OwnMetrics(None)).n_fits) == (16, 13)


def test_failed_replications_are_counted_and_shown():
    seen = {}

    def fragile(key):
        panel = simulator(key)
        position = seen.setdefault(panel.y[0, 0], len(seen))
        if position == 1:
            raise ZeroDivisionError("on purpose")
        factor = {2: np.inf, 3: np.nan, 4: np.r_[1.0, np.full(99, np.nan)][:, None]}
        return replace(panel, y=panel.y * factor.get(position, 1))

    designs = {"fragile": fragile, "broken": lambda key: 1 / 0}
    with pytest.warns(RuntimeWarning, match="10 of 12 fits.*ZeroDivisionError: on purpose"):
        table = bg.study(designs=designs, models=["pooled"], reps=6)
    assert table.query("metric == 'failed'")["value"].tolist() == [4, 6]
    assert np.isfinite(table["value"]).all()
    assert "failed" in studies.to_markdown(table)


def test_a_folder_is_resumed_and_a_damaged_batch_made_again(tmp_path):
    options = SMALL | {"out": tmp_path, "batch_size": 1}
    table = bg.study("main", **options)
    kept, damaged, lost = sorted(tmp_path.glob("batches/*"))
    inode = kept.stat().st_ino
    damaged.write_text(damaged.read_text()[:50])
    lost.unlink()
    pd.testing.assert_frame_equal(bg.study("main", **options | {"batch_size": 3}), table, atol=1e-8)
    assert kept.stat().st_ino == inode
    np.testing.assert_allclose(pd.read_csv(tmp_path / "table.csv")["value"], table["value"])


def test_a_folder_of_other_settings_is_refused_and_left_alone(tmp_path):
    options = {"reps": 2, "designs": {"mine": simulator}, "models": ["pooled"], "out": tmp_path}
    bg.study(**options)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    other = {"mine": lambda key: bg.Simulation(simulator(key).y + 1)}
    for change in [{"seed": 1}, {"reps": 3}, {"draws": 9}, {"prior": "paper"}, {"designs": other}]:
        with pytest.raises(bg.InputError, match="other settings"):
            bg.study(**options | change)
    calls = itertools.count()
    drifting = {"mine": lambda key: simulator(jax.random.key(9) if next(calls) else key)}
    with pytest.raises(bg.InputError, match="no longer gives"):
        bg.study(**options | {"designs": drifting})
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    (tmp_path / "settings.json").unlink()
    with pytest.raises(bg.InputError, match="no record"):
        bg.study(**options)
    with pytest.raises(bg.InputError, match="as a folder"):
        bg.study(**options | {"out": tmp_path / "table.csv"})


def test_classical_estimators_recover_distinct_groups():
    found = bg.study("gfe", designs=["dgp7"], models=["gfe-vns-true-k"], reps=2)
    assert values(found, "gfe-vns-true-k")["avg_k"] == 4
    assert abs(values(found, "gfe-vns-true-k")["rho_bias"]) < 0.1
    found = bg.study("fixed-k", designs=["dgp5"], models=["kmeans"], reps=2)
    assert len(found) == 4
    assert (found["value"] > 0.8).all()


def test_accuracy_matches_labels_within_each_draw():
    truth, labels = np.array([0, 0, 0, 1, 1]), np.array([[7, 7, 7, 2, 2], [0, 0, 1, 1, 1], [3] * 5])
    expected = {"accuracy_group1": 8 / 9, "accuracy_group2": 2 / 3}
    assert group_accuracy(labels, truth) == pytest.approx(expected)


def test_the_rmse_of_rho_includes_its_posterior_variance():
    found = draw_metrics("rho", np.random.default_rng(0).normal(0.74, 0.03, (2, 50_000)), 0.7)
    expected = {"rho_bias": 0.04, "rho_rmse": 0.05, "rho_avg_length": 0.1176, "rho_coverage": 1}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.01)


def test_labels_stay_text_in_tables():
    table = tidy(
        [("main", "a|<b>*c*\n", None, r"[1]\input{x}&50%_", "rho_bias", 0.12345, 0.002, 0.1)]
    )
    *_, ours, paper = studies.to_markdown(table).splitlines()
    assert ours.count("|") == 4
    assert not set("<>*[]\\") & set(ours)
    assert ours.endswith("| 0.1235 (0.0020) |")
    assert paper == "|  | (paper) | 0.1000 |"
    assert r"{[}1]\textbackslash{}input\{x\}\&50\%\_ & 0.1235" in studies.to_latex(table)


def test_latex_has_a_caption_like_decimals_and_only_marked_mathematics():
    rows = [(r"$\hat\rho_1$ & co", -1.23456, 0.21), ("$5 to $10_", 0.5, 0.003), ("$x", 1, 0)]
    table = tidy([("s", "d", None, label, "bias", *numbers, None) for label, *numbers in rows])
    lines = studies.to_latex(table, caption=r"95% of $\alpha$", math=True).splitlines()
    assert lines[1] == r"\caption{95\% of $\alpha$} \\"
    assert lines[6:9] == [
        r"d & $\hat\rho_1$ \& co & $-$1.2346 (0.2100) \\",
        r"d & \$5 to \$10\_ & 0.5000 (0.0030) \\",
        r"d & \$x & 1.0000 (0.0000) \\",
    ]
    assert r"\$\textbackslash{}hat" in studies.to_latex(table)


def returning(**fields):
    return {"name": None, "designs": {"d": lambda _: bg.Simulation(**fields)}}


Y = np.random.default_rng(0).normal(size=(6, 5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "mian"}, "Did you mean 'main'"),
        ({"name": None, "designs": None}, "Name a study"),
        ({"designs": ["dgp7"]}, "must be one of"),
        ({"designs": {"d": 3}}, "function of a key"),
        ({"designs": {"d": lambda _: Y}}, "Return bg.Simulation"),
        ({"reps": 0}, "reps"),
        ({"draws": 0}, "draws"),
        ({"data": pd.DataFrame()}, "Only the investment study"),
        ({"name": "investment", "designs": None}, "extract of Compustat"),
        ({"models": {"m": bg.Model(slopes="unit")}}, "Cannot run 'm'.*needs a regressor"),
        ({"prior": bg.Prior(slopes=(0, 1))}, "slopes would be ignored"),
        ({"prior": bg.Prior(expected_groups=3)}, "expected_groups would be ignored"),
        ({"executor": "dask"}, "Executor"),
        (returning(y=Y[0]), "y of shape"),
        (returning(y="text"), "array of numbers"),
        (returning(y=Y, x=Y[:, 1:]), "x of shape"),
        (returning(y=Y, groups=[1, 2]), "a label for each"),
        (returning(y=Y, effects=Y.T), "effects of shape"),
        (returning(y=Y, rho=[1, 2]), "one finite number"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(bg.InputError, match=message):
        bg.study(**{"name": "main"} | SMALL | options)


@pytest.mark.slow
def test_the_main_study_agrees_with_an_independent_sampler(shared):
    from benchmarks.replication import against_exact, misses

    table = bg.study("main", reps=25, models=["ti-homo", "ti-hetero"])
    checks = against_exact(table, shared / "reference/exact_results.csv")
    assert len(checks) == 32
    assert misses(checks).empty, misses(checks).to_string()
