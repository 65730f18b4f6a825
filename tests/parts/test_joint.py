"""Every part, and a user's own, against its log density."""

from dataclasses import dataclass

import pytest

from bgre_jax import CATALOGUE, Model, parts
from bgre_jax.core.density import langevin_block
from bgre_jax.models.assembly import parts_of
from models.saturation import Saturation
from tests.models import panels
from tests.parts import joint
from tests.samplers.test_invariance import LIMIT

MODELS = {
    "units": Model(
        slopes="unit", unit_effects="normal", initial=True, variance="unit", unit_means=True
    ),
    "paths": Model(effects="random-walk", ar="group"),
    "adaptive": CATALOGUE["adaptive"],
    "a user's": Model(parts=(Saturation(),)),
}


def test_the_models_have_every_part():
    series = panels.simulate(6, 10, holes=True)[0]
    used = {
        type(part) for model in MODELS.values() for part in parts_of(model, joint.PRIOR, series)
    }
    built_in = {
        kind for kind in parts.Part.__subclasses__() if kind.__module__.startswith("bgre_jax")
    }
    assert used == built_in | {Saturation}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_sweep_keeps_the_density_that_its_parts_declare(name):
    for score, quantity in joint.run(MODELS[name]):
        assert score < LIMIT, quantity


@dataclass(frozen=True)
class WrongBlock(Saturation):
    """Its block forgets that the errors have a variance."""

    def blocks(self):
        def block(key, state, target):
            moved, _ = langevin_block(self.fields())(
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
    for score, _ in joint.run(Model(groups=1, parts=(WrongTwice(),))):
        assert score > LIMIT
