"""Every part, and a user's own, against its log density."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

from bgre_jax import CATALOGUE, InputError, Model, parts
from bgre_jax.models.problem import parts_of
from bgre_jax.parts import default_block
from bgre_jax.studies import joint, joint_test
from models.saturation import Saturation
from tests.models import panels


@dataclass(frozen=True)
class UnitScales(parts.Part):
    """Fields of every kind, with NumPyro's priors, no starts and no blocks."""

    def fields(self):
        return {
            "scale_sd": parts.Field(dist.HalfNormal(0.7)),
            "log_scale": parts.Field(lambda state, _: dist.Normal(0, state.scale_sd), axes="unit"),
            "wave": parts.Field(parts.Normal(0.0, 0.5), axes="row"),
            "unused": parts.Field(None, 3.0),
        }

    def mean(self, state, data):
        return state.wave[:, None]

    def log_variance(self, state, data):
        return jnp.asarray(state.log_scale)


@dataclass(frozen=True)
class ByGroup(parts.Part):
    """Fields by group in the mean and the variance, one of them with a learned spread."""

    def terms(self, context):
        return {"own": [parts.Term("lag 1"), parts.Term("regressor 1")]}

    def fields(self):
        def responses(state, _):
            return parts.Normal(0.0, state.response_sd**2)

        return {
            "response_sd": parts.Field(parts.LogNormal(-0.5, 0.4)),
            "response": parts.Field(responses, jnp.zeros((2, 1)), "column component"),
            "unrest": parts.Field(dist.Gamma(2.0, 2.0), axes="component"),
        }

    def mean(self, state, data):
        return (state.own("response")[:, None] * jnp.tanh(data.own[self.name])).sum(0)

    def log_variance(self, state, data):
        return state.own("unrest") * jnp.tanh(data.own[self.name][1]) ** 2


TWO_WAY_COUNT = CATALOGUE["two-way"].replace(
    outcome="count", errors="normal", variance="common", lags=1
)
MODELS = {
    "units": Model(
        slopes="unit", unit_effects="normal", initial=True, variance="unit", unit_means=True
    ),
    "two-way": CATALOGUE["two-way"],
    "paths": Model(effects="random-walk", ar="group"),
    "adaptive": CATALOGUE["adaptive"],
    "a user's": Model(parts=(Saturation(), UnitScales())),
    "a user's by group": Model(parts=(ByGroup(),)),
    "a user's by group, with more": Model(
        parts=(ByGroup(),), unit_effects="normal", errors="student", sampler="ordered"
    ),
    "pitman-yor": Model(groups="pitman-yor"),
    "binary": Model(outcome="binary"),
    "censored": Model(outcome="censored", bounds=(-1, 2), variance="unit"),
    "rounded": Model(
        outcome="censored", bounds=(0, None), step=1, shift=0.25, unit_effects="normal"
    ),
    "count": Model(outcome="count", unit_effects="normal"),
    "count, two-way": TWO_WAY_COUNT,
    "count, paths": Model(
        outcome="count", bounds=(2, None), effects="random-walk", slopes="unit", ar="group"
    ),
    "count, with more": Model(
        outcome="count", variance="unit", volatility=True, parts=(ByGroup(),)
    ),
    "mfm": Model(groups="mfm", variance="common"),
}
STATIONARY = {
    "grouped": Model(lags=3, ar="group"),
    "shocks": Model(lags=2, period_effects="ar1", errors="skew-student"),
    "two-way": CATALOGUE["two-way"].replace(errors="normal"),
    "count": TWO_WAY_COUNT,
}


def test_the_models_have_every_part():
    series = panels.simulate(6, 10, holes=True)[0]
    prior = replace(joint.PRIOR, stationary=True)
    used = {type(part) for model in MODELS.values() for part in parts_of(model, prior, series)}
    built_in = {
        kind for kind in parts.Part.__subclasses__() if kind.__module__.startswith("bgre_jax")
    }
    # A user's own errors are sampled by NumPyro alone, and have no Gibbs blocks to test.
    built_in = {kind for kind in built_in if kind.__name__ not in ("TabulatedErrors", "_OwnErrors")}
    assert used == built_in | {Saturation, UnitScales, ByGroup}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.exhaustive_cases(
    "pitman-yor", "binary", "censored", "mfm", "*with more", "count", "*, paths"
)
def test_a_sweep_keeps_the_density_that_its_parts_declare(name):
    checks = joint_test(MODELS[name])
    assert checks["passed"].all(), checks


@pytest.mark.slow
@pytest.mark.parametrize("name", STATIONARY)
@pytest.mark.exhaustive_cases("shocks", "two-way", "count")
def test_a_sweep_keeps_the_density_under_a_stationary_prior(name):
    checks = joint_test(STATIONARY[name], stationary=True, trials=8192)
    assert checks["passed"].all(), checks


@pytest.mark.slow
def test_options_that_the_compiler_rejects_do_not_stop_the_test(monkeypatch):
    monkeypatch.setitem(joint._UNOPTIMISED, "xla_of_the_past", True)
    checks = joint_test("pooled", trials=512)
    assert checks["passed"].all(), checks


@pytest.mark.parametrize("model", ["flat", "auto", "smoothing", "two-step"])
def test_a_model_that_cannot_be_simulated_is_refused(model):
    with pytest.raises(InputError, match="one regression with proper priors"):
        joint_test(model)


@dataclass(frozen=True)
class WrongBlock(Saturation):
    """Its block forgets that the errors have a variance."""

    def blocks(self):
        def block(key, state, target):
            moved = default_block(self.fields())(
                key, state._replace(variance=1 + 0 * state.variance), target
            )
            return moved._replace(variance=state.variance)

        return {"wrong": (parts.Stage.COMPLETE, block)}


class Narrower(parts.Normal):
    def log_density(self, x):
        return super().log_density(1.5 * x)


@dataclass(frozen=True)
class WrongTwice(WrongBlock):
    """And its prior's density is not that of its draws."""

    def fields(self):
        return super().fields() | {"carry": parts.Field(Narrower(0.0, 1.0))}


@pytest.mark.slow
def test_a_wrong_density_and_a_wrong_block_are_rejected():
    checks = joint_test(Model(groups=1, parts=(WrongTwice(),)))
    assert checks["passed"].to_dict() == {"density": False, "invariance": False, "movement": True}
