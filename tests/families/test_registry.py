"""A family from outside the package works wherever the built-in ones do."""

import dataclasses
import itertools
import math
import runpy
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.cli.flags import OptionFlags
from bgre_jax.families.base import HasRelations, family_of
from bgre_jax.families.regression.family import Regression
from bgre_jax.models import Pool, prepare
from bgre_jax.models.prior import refuse_unused
from bgre_jax.models.registry import FAMILIES, FamilyOptions, register_family
from bgre_jax.studies.simulation.bayesian import obstacle
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit


class ToyDesign(NamedTuple):
    """The regression's design, inside a record that only this family knows."""

    steps: np.ndarray
    inner: object


def unwrapped(method):
    return lambda self, posterior, *rest: method(
        posterior._replace(design=posterior.design.inner), *rest
    )


class Toy(Regression):
    records = (ToyDesign,)
    predictive = unwrapped(Regression.predictive)
    fitted_rows = unwrapped(Regression.fitted_rows)
    group_parameters = unwrapped(Regression.group_parameters)
    group_effects = unwrapped(Regression.group_effects)
    prior_notes = unwrapped(Regression.prior_notes)

    def problem(self, *arguments):
        target, design, units = super().problem(*arguments)
        return target, ToyDesign(design.steps, design), units

    def parameters(self, posterior, regressors):
        found = unwrapped(Regression.parameters)(self, posterior, regressors)
        return found._replace(draws=found.draws | {"speed": 1 - found.draws["rho"]})


class ToyOptions(FamilyOptions):
    implementation = Toy

    def conflicts(self, model):
        if model.lags != 1:
            yield "The toy has one lag."

    def prior_fields(self, model, *, has_regressors):
        return ["rho"]


@pytest.fixture
def toy():
    register_family("toy", ToyOptions)
    yield bg.Model(family="toy")
    FAMILIES.pop("toy", None)


def test_a_registered_family_fits_summarises_forecasts_and_saves(toy, tmp_path):
    fit, plain = quiet_fit(FORMULA, firms(), model=toy), fit_firms("ti-hetero")
    assert fit.summary().loc["speed", "mean"] == pytest.approx(1 - plain.draws()["rho"].mean())
    pd.testing.assert_frame_equal(fit.group_summary(), plain.group_summary())
    pd.testing.assert_frame_equal(fit.forecast().to_frame(), plain.forecast().to_frame())
    assert fit.notes == plain.notes

    fit.save(tmp_path / "toy.nc")
    loaded = bg.load(tmp_path / "toy.nc")
    assert loaded.model == toy
    assert isinstance(loaded.estimate.posterior.design, ToyDesign)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.forecast().to_frame(), fit.forecast().to_frame())

    del FAMILIES["toy"]
    with pytest.raises(bg.InputError, match="family must be one of"):
        bg.load(tmp_path / "toy.nc")


def test_a_family_states_its_own_refusals(toy):
    with pytest.raises(bg.InputError, match="The toy has one lag"):
        toy.replace(lags=2)
    with pytest.raises(bg.InputError, match="season is an option of the regression and smoothing"):
        toy.replace(season=True)
    refuse_unused(bg.Prior(rho=(0, 1), expected_groups=3), [toy], has_regressors=True)
    with pytest.raises(bg.InputError, match="slopes would be ignored"):
        refuse_unused(bg.Prior(slopes=(0, 1)), [toy], has_regressors=True)
    assert obstacle(toy) == "a family other than the regression"


@pytest.mark.parametrize(
    ("name", "options"),
    [("smoothing", ToyOptions), ("", ToyOptions), ("toy", Toy), ("toy", FamilyOptions)],
)
def test_a_bad_registration_is_refused(name, options):
    with pytest.raises(bg.InputError, match="A family needs"):
        register_family(name, options)


def test_two_records_of_one_name_are_refused(toy, tmp_path, monkeypatch):
    register_family("toy", type("Other", (ToyOptions,), {}))
    monkeypatch.setattr(Toy, "records", (type("ParameterSets", (), {}),))
    with pytest.raises(bg.InputError, match="two are called ParameterSets"):
        fit_firms("ti-hetero").save(tmp_path / "fit.nc")


def test_the_options_of_every_family_import_without_jax():
    code = (
        "import sys, bgre_jax as bg; from bgre_jax.models.registry import FAMILIES;"
        "[bg.Model(family=name) for name in FAMILIES], bg.CATALOGUE, bg.Prior();"
        "assert not {'jax', 'numpy'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_optional_protocols():
    names = "ti-hetero", "smoothing", "cointegrated"
    found = [isinstance(family_of(bg.CATALOGUE[name]), HasRelations) for name in names]
    assert found == [False, False, True]


def test_a_family_without_a_density_says_so(monkeypatch):
    monkeypatch.delattr(type(family_of(bg.CATALOGUE["cointegrated"])), "density")
    with pytest.raises(bg.InputError, match="'cointegrated' has no density"):
        prepare(FORMULA, firms(), unit="firm", time="year", model="cointegrated")


def test_a_prior_that_only_smoothing_would_seem_to_read_is_refused():
    flat = bg.CATALOGUE["auto"].replace(unit_effects="flat").models
    for prior in bg.Prior(effects=(0, 1)), bg.Prior(first_outcome=True):
        with pytest.raises(bg.InputError, match="would be ignored"):
            refuse_unused(prior, flat, has_regressors=False)


def test_a_pool_of_one_is_its_model():
    pool, keys = Pool.of({"only": bg.Model()}), {"unit": "firm", "time": "year"}
    first, second = (prepare(FORMULA, firms(), model=one, **keys) for one in (pool, bg.Model()))
    np.testing.assert_array_equal(first.target.data.outcome, second.target.data.outcome)
    assert obstacle(pool) is None


@pytest.mark.slow
def test_a_pool_that_chooses_can_weigh_error_correction_against_smoothing():
    members = tuple((name, bg.CATALOGUE[name]) for name in ("cointegrated", "smoothing"))
    fit = quiet_fit("invest", firms(), model=Pool(members, (0.5, 0.5), chooses=True))
    assert list(fit.weights.index) == ["cointegrated", "smoothing"]
    assert any("held out" in note for note in fit.notes)
    assert np.isfinite(fit.forecast(2).to_frame()["mean"]).all()


def test_every_option_of_a_model_but_parts_is_a_flag_with_help():
    flags = {field.name: field.type for field in dataclasses.fields(OptionFlags)}
    assert flags.keys() ^ bg.Model().options().keys() == {"parts", "season_length"}
    assert all(kind.__metadata__[0].help for kind in flags.values())


def test_a_new_option_is_refused_until_a_family_takes_it(monkeypatch):
    monkeypatch.setattr(bg.Model, "novel", False, raising=False)

    @dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
    class Wider(bg.Model):
        novel: bool = False

    assert all(
        bg.Model().takes(one) or bg.CATALOGUE["dlm"].takes(one) for one in bg.Model().options()
    )
    with pytest.raises(bg.InputError, match="No family takes novel"):
        Wider(novel=True)


@pytest.fixture(scope="module")
def walk():
    """The names in the script that writes a family from scratch, with that family registered."""
    names = runpy.run_path(str(Path(__file__).parents[2] / "models/own_family.py"))
    register_family("walk", names["WalkOptions"])
    yield names
    del FAMILIES["walk"]


def test_a_family_from_scratch_finds_its_groups_forecasts_and_saves(walk, tmp_path):
    fit, data = walk["main"](), walk["simulate"]()
    table = pd.crosstab(fit.groups()["group"].to_numpy(), data.groupby("unit")["truth"].first())
    assert table.shape == (3, 3)
    assert (table.to_numpy() > 0).sum() == 3
    assert "drift" in str(fit)
    assert len(fit.fitted()) == 45 * 20
    assert len(fit.effects()) == 3 * 20

    forecast = fit.forecast(3)
    frame = forecast.to_frame()
    paths = forecast.marginals.predictive.paths(4000, 0)
    assert np.abs((paths.mean(0).ravel() - frame["mean"]) / frame["sd"]).max() < 0.1
    np.testing.assert_allclose(paths.std(0).ravel(), frame["sd"], rtol=0.06)
    newcomer = data[data["unit"] == 0].assign(unit=99)
    wider = fit.forecast(data=pd.concat([data, newcomer])).to_frame().set_index("unit")["sd"]
    assert wider[99] > 2 * wider[0]

    fit.save(tmp_path / "walk.nc")
    loaded = bg.load(tmp_path / "walk.nc")
    pd.testing.assert_frame_equal(loaded.group_summary(), fit.group_summary())
    pd.testing.assert_frame_equal(loaded.forecast(3).to_frame(), frame)


def test_a_family_from_scratch_has_the_closed_form_posterior_under_known_groups(walk):
    # Few changes give the prior weight, and one missing outcome removes two of them.
    data = walk["simulate"](9, 5).drop(index=20)
    model = bg.Model(family="walk", groups=bg.Column("truth"))
    fit = bg.fit("y", data, unit="unit", time="time", model=model)
    levels = data.pivot_table("y", "time", "unit").to_numpy()
    moves, states = np.diff(levels, axis=0), fit.estimate.posterior.draws.spaced(4000)
    mean, count = np.nanmean(moves), walk["PRIOR_COUNT"]
    forecasts = fit.forecast(2).to_frame().groupby("unit").last()
    for unit in range(3):
        own = moves[:, unit::3][~np.isnan(moves[:, unit::3])]
        n, shape = len(own), walk["SHAPE"] + len(own) / 2
        drift = (count * mean + own.sum()) / (count + n)
        squares = n * own.var() + count * n / (count + n) * (own.mean() - mean) ** 2
        variance = (np.nanvar(moves) + squares / 2) / (shape - 1)
        drifts, sigmas = (states[name][:, states.labels[0, unit]] for name in ("drift", "sigma"))
        sd = np.sqrt(variance / (count + n))
        assert drifts.mean() == pytest.approx(drift, abs=4 * sd / np.sqrt(4000))
        assert drifts.std() == pytest.approx(sd, rel=0.05)
        assert (sigmas**2).mean() == pytest.approx(variance, rel=0.03)
        expected = levels[-1, unit] + 2 * drift
        assert forecasts.at[unit, "mean"] == pytest.approx(expected, abs=0.4 * sd)
        spread = np.sqrt(2 * variance + 4 * sd**2)
        assert forecasts.at[unit, "sd"] == pytest.approx(spread, rel=0.05)


def test_a_family_from_scratch_visits_partitions_as_enumeration_says(walk):
    data, keys = walk["simulate"](4, 4), {"unit": "unit", "time": "time"}
    model, prior = bg.Model(family="walk"), bg.Prior(concentration=1.0)
    fit = bg.fit("y", data, **keys, model=model, prior=prior, thin=10)
    moves = np.diff(data.pivot_table("y", "unit", "time").to_numpy())

    def group_factor(members):
        """The Chinese restaurant's factor, times the members' Student marginal likelihood."""
        own = moves[members].ravel() - moves.mean()
        scale = moves.var() / walk["SHAPE"] * (np.eye(len(own)) + 1 / walk["PRIOR_COUNT"])
        marginal = stats.multivariate_t(shape=scale, df=2 * walk["SHAPE"]).pdf(own)
        return math.factorial(members.sum() - 1) * marginal

    def together(labels):
        return labels[:, :, None] == labels[:, None]

    partitions = np.unique(together(np.array([*itertools.product(range(4), repeat=4)])), axis=0)
    odds = [math.prod(map(group_factor, np.unique(one, axis=0))) for one in partitions]
    drawn = together(fit.estimate.posterior.draws.spaced(4000).labels[:, :4])
    shares = [(drawn == one).all((1, 2)).mean() for one in partitions]
    np.testing.assert_allclose(shares, np.divide(odds, sum(odds)), atol=0.03)


def test_a_family_from_scratch_refuses_what_it_would_ignore(walk):
    with pytest.raises(bg.InputError, match="lags is an option of the regression"):
        bg.Model(family="walk", lags=2)
    with pytest.raises(bg.InputError, match="without regressors"):
        quiet_fit(FORMULA, firms(), model=bg.Model(family="walk"))
