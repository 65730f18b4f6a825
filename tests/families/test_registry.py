"""A family from outside the package works wherever the built-in ones do."""

import dataclasses
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.cli.flags import OptionFlags
from bgre_jax.families.base import HasDensity, HasPriorDraws, HasRelations, family_of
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
    def met(name):
        family = family_of(bg.CATALOGUE[name])
        return [one for one in (HasDensity, HasPriorDraws, HasRelations) if isinstance(family, one)]

    assert met("ti-hetero") == [HasDensity, HasPriorDraws]
    assert (met("smoothing"), met("cointegrated")) == ([], [HasRelations])


def test_the_regression_gives_its_density_in_both_forms():
    family = family_of(bg.Model())
    target = prepare(FORMULA, firms(), unit="firm", time="year").target
    assert family.log_density is bg.models.log_density
    assert callable(family.numpyro_model(target, truncation=3))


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
