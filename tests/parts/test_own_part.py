"""A user's part is fitted, forecast and saved like a built-in one, or is refused."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions

import bgre_jax as bg
from bgre_jax import parts
from bgre_jax.models import prepare
from bgre_jax.parts.periods import Shocks
from models import saturation
from tests.estimation.small_fits import FORMULA, firms, quiet_fit

KEYS = {"unit": "firm", "time": "year"}


@dataclass(frozen=True)
class Scaled(parts.Part):
    """A column that a formula could also make."""

    factor: float
    is_linear = True

    def columns(self, memory, regressors, step):
        return {"scaled": (self.factor * regressors[0]) ** 2}

    def terms(self, context):
        return {"common": [context.plain("scaled", parts.Coefficient(parts.Spread.fixed(1e4)))]}


def test_a_column_of_a_part_is_fitted_and_forecast_as_the_same_column_of_a_formula(tmp_path):
    model, prior = bg.CATALOGUE["pooled"], bg.Prior(slopes=(0, 100))
    ours = quiet_fit(FORMULA, firms(), model=model.replace(parts=[Scaled(2.0)]), prior=prior)
    theirs = quiet_fit(f"{FORMULA} + I(lag(value) ** 2)", firms(), model=model, prior=prior)
    slope = ours.summary().at["scaled", "mean"] * 4 * ours.estimate.posterior.design.scale
    assert slope == pytest.approx(theirs.summary()["mean"].iloc[2], rel=1e-3)
    expected = theirs.forecast().to_frame()
    pd.testing.assert_frame_equal(ours.forecast().to_frame(), expected, atol=1e-3)

    ours.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert loaded.model == ours.model
    assert loaded.forecast().to_frame().equals(ours.forecast().to_frame())
    script = "import sys, bgre_jax as bg; bg.load(sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "fit.nc"], capture_output=True)
    assert b"InputError: The fit has a part 'Scaled'" in done.stderr


def test_a_saved_column_is_found_by_name_when_the_raw_columns_move(tmp_path, monkeypatch):
    fit = quiet_fit(FORMULA, firms(), model=bg.CATALOGUE["pooled"].replace(parts=[Scaled(2.0)]))
    fit.save(tmp_path / "fit.nc")

    def define(names):
        def columns(self, memory, regressors, step):
            return {name: (2 * regressors[0]) ** (2 if name == "scaled" else 1) for name in names}

        return dataclass(frozen=True)(
            type("Scaled", (Scaled,), {"columns": columns, "__module__": __name__})
        )

    longer = define(["new", "scaled"])
    loaded = bg.load(tmp_path / "fit.nc")
    assert isinstance(loaded.model.parts[0], longer)
    pd.testing.assert_frame_equal(loaded.forecast().to_frame(), fit.forecast().to_frame())
    longer.__module__ = "gone"
    renamed = define(["other"])
    with pytest.raises(bg.InputError, match="column 'scaled'"):
        bg.load(tmp_path / "fit.nc")
    renamed.__module__ = "gone"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
def test_the_example_finds_its_term_and_forecasts_with_it(tmp_path):
    assert len(Path(saturation.__file__).read_text().splitlines()) < 100
    fit, y = saturation.main(), saturation.simulate()["y"].unstack().to_numpy()
    scale, summary = np.diff(y).std(), fit.summary()
    for name, truth in {"rho": 0.4, "carry": 0.8 / scale, "reach": 0.5 / scale}.items():
        assert abs(summary.at[name, "mean"] - truth) < 3 * summary.at[name, "sd"] < 0.3
    assert "carry" in fit.to_arviz().posterior

    fit.save(tmp_path / "fit.nc")
    found = bg.load(tmp_path / "fit.nc").forecast(2).to_frame().query("horizon == 1")["mean"]
    expected = (
        3 * (np.arange(len(y)) % 2) + 0.4 * y[:, -1] + 0.8 * np.tanh(2 * (y[:, -1] - y[:, -2]))
    )
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.1


def part_with(name="Mine", **methods):
    return dataclass(frozen=True)(type(name, (parts.Part,), methods))()


def with_field(name="mine", axes=""):
    return part_with(fields=lambda _: {name: parts.Field(parts.Normal(0.0, 1.0), axes=axes)})


def with_prior(prior):
    return part_with(fields=lambda _: {"mine": parts.Field(prior)})


@dataclass(frozen=True)
class Counting(parts.Part):
    """Its block carries a count from sweep to sweep."""

    def fields(self):
        return {"n_calls": parts.Field(None)}

    def blocks(self):
        def count(key, state, target):
            return state._replace(n_calls=state.n_calls + 1)

        return {"count": (parts.Stage.COMPLETE, count)}


def test_a_block_carries_state_that_is_no_parameter():
    fit = quiet_fit(FORMULA, firms(), model=bg.CATALOGUE["pooled"].replace(parts=[Counting()]))
    states = fit.estimate.posterior.draws.states
    np.testing.assert_array_equal(states.n_calls, states.clock)
    assert "n_calls" not in fit.summary().index


def test_a_field_that_does_not_mix_is_warned_of():
    def blocks(_):
        def crawl(key, state, target):
            return state._replace(mine=state.mine + 1e-3 * jax.random.normal(key))

        return {"crawl": (parts.Stage.COMPLETE, crawl)}

    part = part_with("Slow", fields=lambda _: with_field().fields(), blocks=blocks)
    fit = quiet_fit(
        FORMULA, firms(), model=bg.CATALOGUE["pooled"].replace(parts=[part]), draws=1000, thin=1
    )
    assert "The chains disagree (R-hat: mine" in fit.warnings[0]


@pytest.mark.slow
def test_a_field_by_unit_with_no_block_gives_the_built_in_parts_forecasts():
    """A unit's own level, for units that were fitted and for one that was not."""

    def fields(_):
        spread = parts.Field(parts.InverseGamma(3.0, 0.5))
        levels = parts.Field(lambda state, _: parts.Normal(0.0, state.spread), axes="unit")
        return {"spread": spread, "level": levels}

    part = part_with(
        "Levels", fields=fields, mean=lambda _, state, data: state.level, is_linear=True
    )
    data, pooled = firms(), bg.CATALOGUE["pooled"]
    newcomer = data[data["firm"] == data["firm"].iloc[0]].assign(firm="new")
    ours, theirs = (
        quiet_fit(FORMULA, data, model=model, draws=2000).forecast(data=newcomer).to_frame()
        for model in (pooled.replace(parts=[part]), "param")
    )
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.15 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.08)


@dataclass(frozen=True)
class GroupSlope(parts.Part):
    """The first regressor's coefficient, by group, as ``slopes="group"`` would have it."""

    is_linear = True

    def terms(self, context):
        return {"own": [parts.Term("regressor 1")]}

    def fields(self):
        return {"response": parts.Field(parts.Normal(0.0, 1.0), axes="component")}

    def mean(self, state, data):
        return state.own("response") * data.own[self.name][0]


@pytest.mark.slow
def test_a_field_by_group_finds_groups_that_differ_in_nothing_else(tmp_path):
    rng, sign = np.random.default_rng(0), np.repeat([1.0, -1.0], [21, 11])
    x, noise = rng.normal(size=(2, 32, 13))
    index = pd.MultiIndex.from_product([range(32), range(13)], names=["firm", "year"])
    table = pd.DataFrame({"x": x.ravel(), "y": (sign[:, None] * x + noise / 2).ravel()}, index)
    table = table.reset_index()
    past, future = table[table["year"] < 12], table[table["year"] == 12].assign(x=2.0)
    model = bg.Model(parts=(GroupSlope(),))
    quiet_fit("y ~ x", past[past["firm"] < 31], model=model, draws=500).save(tmp_path / "fit.nc")
    fit = bg.load(tmp_path / "fit.nc")

    np.testing.assert_array_equal(fit.groups()["group"] != fit.groups()["group"][0], sign[:31] < 0)
    scale = float(fit.estimate.posterior.design.scale)
    gap = -np.diff(fit.group_summary()["response"]) * scale
    assert gap == pytest.approx(2.0, abs=0.2)
    assert "response" in fit.summary().index
    # The last firm was not fitted, and is placed by its own past.
    forecast = fit.forecast(future=future.drop(columns="y"), data=past).to_frame()
    np.testing.assert_allclose(forecast["mean"], 2 * sign, atol=0.35)


def test_a_field_by_group_is_refused_where_units_switch():
    with pytest.raises(bg.InputError, match="With switching, a part cannot"):
        prepare(FORMULA, firms(), **KEYS, model=bg.Model(parts=(GroupSlope(),), switching=True))


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (Scaled, "instances of frozen dataclasses"),
        (Scaled(np.ones(2)), "numbers, text or tuples"),
        ("history", "instances of frozen dataclasses"),
        (Shocks(), "that part's option"),
        (with_field("variance"), "name is taken"),
        (with_field(axes="row component"), "also by row or unit"),
        (part_with(fields=lambda _: {"a": parts.Field(None, 0.0, "component")}), "has no prior"),
        (with_field(axes="row unit"), "redraw"),
        (with_prior(lambda *_: parts.Gamma(2.0, 2.0)), "Give it a start and a support"),
        (with_prior(distributions.Poisson(2.0)), "is discrete"),
        (part_with(weight=lambda *_: 1.0), "only a built-in"),
        (part_with(mean=lambda *_: 1.0), "no fields"),
        (part_with(columns=lambda *given: {"lag 1": given[1].first}), "column of one name"),
    ],
)
def test_a_part_that_would_be_sampled_wrongly_is_refused(part, message):
    with pytest.raises(bg.InputError, match=message):
        prepare(FORMULA, firms(), **KEYS, model=bg.Model(parts=(part,)))
