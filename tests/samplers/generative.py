"""The model of `bgre_jax.core.data` as a NumPy simulator, sharing no code with the samplers.

Everything here is a batch: the first axis of each array is an independent replicate.
"""

from dataclasses import dataclass

import jax
import numpy as np
from scipy import special, stats

from bgre_jax import partitions, parts
from bgre_jax.core.data import Data, Hyperprior, Sketch, Spread, TraitValues
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure, Target
from bgre_jax.core.terms import TraitScales
from bgre_jax.partitions.ordered import OrderedSticks
from bgre_jax.partitions.table import DISTRUST_PRIOR, Finite, Known, MembershipTable
from bgre_jax.parts.errors import (
    SKEW_SD,
    SPREAD_PRIOR,
    TAILS_PRIOR,
    VOLATILITY_SD,
    Skew,
    Tails,
    UnitVariances,
    Volatility,
)
from bgre_jax.parts.periods import PERSISTENCE_PRIOR, Paths, PathScale, Shocks
from bgre_jax.parts.traits import Traits

PARTITIONS = {
    "dp": partitions.DirichletProcess(),
    "pitman-yor": partitions.PitmanYor(0.3),
    "mfm": partitions.MixtureOfFiniteMixtures(),
    "finite": Finite(),
    "table": MembershipTable(),
    "known": Known(),
}
N_UNITS, N_ATOMS = 6, 64
GAPS = np.array([1, 1, 3, 1, 0], np.int32)
"""Four periods with a hole in the calendar, and a row of padding."""
WEIGHT = np.array(
    [
        [1, 1, 0, 1, 1, 0, 0],
        [1, 1, 1, 0, 1, 0, 0],
        [1, 1, 1, 1, 1, 1, 0],
        [1, 0, 1, 1, 1, 1, 0],
        [0, 0, 0, 0, 0, 0, 0],
    ],
    float,
)
"""Six unbalanced units, and one of padding."""
TABLE = np.array([[0.9, 1.0, 0.2, 0.0, 0.0, 0.5, 0.0], [0.1, 0.0, 0.8, 0.0, 1.0, 0.5, 0.0]])
"""Two named groups. The fourth unit is unlisted."""
RESOLUTION, N_LEVELS = np.array([0.5, 0.8]), (2, 3)
HAS_TRAIT = np.array([[1, 1, 1, 0, 1, 1, 0], [1, 0, 1, 1, 1, 1, 0]], float)
"""Two numbers and two categories, each unknown for one unit."""
KNOWN = np.array([0, 2, 0, 2, 2, 1, 0], np.int32)


@dataclass(frozen=True)
class Case:
    """What fixes a compiled sweep: a model's switches, and the number of columns in each scope."""

    partition: str = "dp"
    ordered: bool = False
    path: str | None = None
    variance: str = "group"
    errors: str = "normal"
    shocks: bool = False
    grouped: int = 1
    common: int = 1
    unit: int = 0
    volatility: int = 0
    traits: bool = False
    stationary: bool = False

    @property
    def capacity(self):
        return N_ATOMS if self.ordered or self.partition == "pitman-yor" else 24

    @property
    def structure(self):
        offered = [
            (parts.Stationary(), self.stationary),
            (Paths(self.path == "random-walk"), self.path),
            (Shocks(), self.shocks),
            (Tails(), self.errors != "normal"),
            (Skew(), self.errors == "skew-student"),
            (UnitVariances(), self.variance == "unit"),
            (Volatility(), self.volatility),
            (Traits(N_LEVELS), self.traits),
        ]
        partition = OrderedSticks() if self.ordered else PARTITIONS[self.partition]
        chosen = tuple(part for part, is_wanted in offered if is_wanted)
        return Structure(partition, chosen, self.variance == "common")


def make_prior(case, *, learned):
    """A prior that learns all it can and has a floor, or one that learns only the concentration."""

    def spread(value, learns=learned, shape=3.0):
        value = np.asarray(value, float)
        learns, shape = (np.broadcast_to(entry, value.shape) for entry in (learns, shape))
        return Spread(value, shape, shape * value, learns)

    # Even common columns are Cauchy; of the grouped ones the third is a loading, which is fixed.
    is_cauchy = learned & (np.arange(case.common) % 2 == 0)
    is_loading = np.arange(case.grouped) >= 2
    shape, scale, floor = (1.0, 1.0, 0.3) if learned else (3.0, 1.5, 0.25)
    named = {"table": len(TABLE), "finite": 3, "known": 3}.get(case.partition, 0)
    return Hyperprior(
        common_mean=np.linspace(0.5, -0.3, case.common),
        common=spread(np.full(case.common, 0.2), is_cauchy, 0.5),
        group_mean=np.where(is_loading, 0.0, 0.3),
        group_mean_variance=np.where(is_loading, 0.0, 0.6 * learned),
        group=spread(np.linspace(1.2, 0.4, case.grouped), learned & ~is_loading),
        unit=spread(np.linspace(0.5, 0.3, case.unit)),
        own={
            "paths": PathScale(spread(0.3), np.array([1.0, 0.7, 3.0, 1.5, 1.0])),
            "stationary": np.zeros(1, np.int32),
            "shocks": spread(0.6),
            "traits": TraitScales(np.zeros(2), np.ones(2), RESOLUTION, np.zeros(2)),
        },
        variance_shape=np.float64(shape),
        variance_scale=np.float64(scale),
        variance_floor=np.float64(floor),
        variance_scale_learned=np.bool_(learned),
        variance_log_mass=stats.invgamma.logsf(floor, shape, scale=scale),
        concentration_shape=np.float64(2.0),
        concentration_rate=np.float64(2.0),
        concentration_learned=np.bool_(True),
        n_named=np.int32(named),
    )


AXES = {
    name: axes
    for axes, names in {
        "": "clock concentration variance_scale path_variance shock_variance shock_persistence df "
        "skew unit_df distrust",
        "column": "common common_variance group_mean group_variance unit_variance volatility",
        "component": "sizes log_weights variance",
        "unit": "labels unit_precision free",
        "row": "shocks",
        "column component": "group log_sticks",
        "column unit": "unit",
        "row component": "path",
        "row unit": "row_precision row_skew",
    }.items()
    for name in names.split()
}


def simulate(case, prior, size, rng):
    """Exact draws of the parameters and the data together: a batch of targets, and of states."""
    partition = _draw_partition(case, prior, size, rng)
    values = (
        {"clock": np.zeros(size, np.int32)} | partition | _draw_parameters(case, prior, size, rng)
    )
    state = State.of({name: one for name, one in values.items() if one is not None}, AXES)

    state, traits = _with_traits(state, rng) if case.traits else (state, None)

    def columns(count, intercept=False):
        values = 0.8 * rng.normal(size=(size, count, *WEIGHT.shape))
        if intercept:
            values[:, :1] = 1.0
        return values * WEIGHT

    kind = case.partition
    data = Data(
        outcome=None,
        grouped=columns(case.grouped, intercept=True),
        common=columns(case.common),
        unit=columns(case.unit, intercept=True),
        own={"volatility": columns(case.volatility)},
        weight=repeat(WEIGHT, size),
        n_rows=repeat(WEIGHT.sum(0), size),
        active=repeat(WEIGHT.any(0), size),
        gaps=repeat(GAPS, size),
        membership=repeat(TABLE, size) if kind == "table" else None,
        known=repeat(KNOWN, size) if kind == "known" else None,
        traits=traits,
        sketch=None,
    )
    location, sd = moments(state, data)
    data = with_outcome(data, location + sd * rng.normal(size=sd.shape), case)
    return Target(case.structure, data, repeat(prior, size)), state


def _with_traits(state, rng):
    shape, resolution = (len(state.sizes), 2, state.sizes.shape[1]), RESOLUTION[:, None]
    variance = resolution / rng.exponential(size=shape)
    mean = rng.normal(0, np.sqrt(variance / resolution))
    odds = rng.exponential(size=(shape[0], sum(N_LEVELS), shape[2]))
    numbers = rng.normal(own(mean, state.labels), np.sqrt(own(variance, state.labels)))
    levels = []
    for chances, known in zip(
        np.split(own(odds, state.labels), N_LEVELS[:1], 1), HAS_TRAIT, strict=True
    ):
        races = chances / rng.exponential(size=chances.shape)
        levels.append((races == races.max(1, keepdims=True)) * known)
    known = repeat(HAS_TRAIT, shape[0])
    fields = {"trait_variance": variance, "trait_mean": mean, "trait_odds": odds}
    state = State.of(dict(state) | fields, state.axes | dict.fromkeys(fields, "column component"))
    return state, TraitValues(numbers * known, known, 0 * known, np.concatenate(levels, 1))


def moments(state, data):
    """(B, R, N) The mean and sd of each outcome, given every parameter and latent variable."""
    location = (
        np.einsum("bjrn,bjn->brn", data.grouped, own(state.group, state.labels))
        + np.einsum("bjrn,bj->brn", data.common, state.common)
        + np.einsum("bjrn,bjn->brn", data.unit, state.unit)
    )
    if "path" in state:
        location += own(state.path, state.labels)
    if "shocks" in state:
        location += state.shocks[:, :, None]
    variance = own(state.variance, state.labels)[:, None]
    variance = variance * np.exp(
        np.einsum("bjrn,bj->brn", data.own["volatility"], state.volatility)
    )
    if "unit_precision" in state:
        variance = variance / state.unit_precision[:, None]
    if "skew" in state:
        location += np.sqrt(variance) * state.skew[:, None, None] * state.row_skew
    if "row_precision" in state:
        variance = variance / state.row_precision
    return location, np.sqrt(variance)


def with_outcome(data, outcome, case):
    """The data with this outcome, and a guide to it. Any function of the data is a valid guide."""
    outcome = outcome * data.weight
    mean = outcome.sum(-2, keepdims=True) / np.maximum(data.n_rows, 1)[..., None, :]
    scatter = ((outcome - mean) ** 2 * data.weight).sum(-2)
    if case.path is None:
        return data._replace(
            outcome=outcome, sketch=Sketch(data.n_rows[..., None, :], mean, scatter)
        )
    return data._replace(outcome=outcome, sketch=Sketch(data.weight, outcome, scatter))


def own(values, labels):
    """(B, ..., N) Each unit's entry of (B, ..., K) values."""
    index = labels.reshape(len(labels), *[1] * (values.ndim - 2), -1)
    return np.take_along_axis(values, index, -1)


def repeat(tree, size):
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], size, 0), tree)


def select(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def count_sizes(labels, capacity, n_units=N_UNITS):
    return (labels[:, :n_units, None] == np.arange(capacity)).sum(1, dtype=np.int32)


def stick_weights(sticks):
    return sticks * np.cumprod(np.insert(1 - sticks[:, :-1], 0, 1.0, axis=1), axis=1)


def _draw_partition(case, prior, size, rng):
    kind, n_named = case.partition, int(prior.n_named)
    concentration = rng.gamma(prior.concentration_shape, 1 / prior.concentration_rate, size)
    log_passed = -rng.exponential(size=(size, N_ATOMS)) / concentration[:, None]
    sticks = -np.expm1(log_passed)
    rest = rng.gamma(concentration)[:, None] + 1e-300 if kind not in ("finite", "known") else 0.0
    named = rng.exponential(size=(size, n_named))
    weights = np.hstack([named, rest * stick_weights(sticks)])[:, :N_ATOMS]
    weights /= weights.sum(1, keepdims=True)

    fields = {"concentration": concentration}
    chances = np.repeat(weights[:, :, None], WEIGHT.shape[1], 2)
    if kind == "table":
        distrust = rng.beta(*DISTRUST_PRIOR, size)
        free = (rng.random((size, WEIGHT.shape[1])) < distrust[:, None]) | (TABLE.sum(0) == 0)
        chances = np.where(free[:, None], chances, np.pad(TABLE, ((0, N_ATOMS - n_named), (0, 0))))
        fields |= {"free": free, "distrust": distrust}
    labels = (chances.cumsum(1) < rng.random((size, 1, WEIGHT.shape[1]))).sum(1)
    if kind == "known":
        labels = repeat(KNOWN, size)
        weights[:, :n_named] = rng.dirichlet(1 + np.bincount(KNOWN[:N_UNITS]), size)

    if case.ordered:
        fields["log_sticks"] = np.stack([np.log(sticks), log_passed], 1)
    else:
        is_kept = (count_sizes(labels, N_ATOMS) > 0) | (np.arange(N_ATOMS) < n_named)
        order = np.argsort(~is_kept, axis=1, kind="stable")
        labels, weights = own(np.argsort(order), labels), own(weights, order)[:, : case.capacity]
    labels = (labels * WEIGHT.any(0)).astype(np.int32)
    with np.errstate(divide="ignore"):
        fields["log_weights"] = np.log(weights)
    return fields | {"labels": labels, "sizes": count_sizes(labels, case.capacity)}


def _draw_parameters(case, prior, size, rng):
    n_components, (n_rows, n_units) = case.capacity, WEIGHT.shape

    def variance_of(spread):
        drawn = spread.scale / rng.gamma(spread.shape, size=(size, *spread.value.shape))
        return np.where(spread.learned, drawn, spread.value)

    def normal(variance, *shape):
        sd = np.sqrt(variance).reshape(variance.shape + (1,) * len(shape))
        return sd * rng.normal(size=variance.shape + shape)

    def precisions(prior_of_df, *shape):
        df = 2 + np.exp(rng.normal(prior_of_df.mean, prior_of_df.sd, size))
        half = df.reshape(size, *[1] * len(shape)) / 2
        return df, rng.gamma(half, 1 / half, (size, *shape))

    out = {
        f"{name}_variance": variance_of(getattr(prior, name))
        for name in ("common", "group", "unit")
    }
    out["common"] = prior.common_mean + normal(out["common_variance"])
    out["group_mean"] = prior.group_mean + normal(repeat(prior.group_mean_variance, size))
    out["group"] = out["group_mean"][..., None] + normal(out["group_variance"], n_components)
    out["unit"] = normal(out["unit_variance"], n_units)
    out["volatility"] = rng.normal(0, VOLATILITY_SD, (size, case.volatility))

    scale = np.where(prior.variance_scale_learned, rng.exponential(size=size), prior.variance_scale)
    mass = special.gammainc(prior.variance_shape, scale / prior.variance_floor)[:, None]
    chance = mass * rng.random((size, 1 if case.variance == "common" else n_components))
    variance = scale[:, None] / special.gammaincinv(prior.variance_shape, chance)
    out |= {"variance_scale": scale, "variance": variance * np.ones(n_components)}

    if case.path is not None:
        out["path_variance"] = variance_of(prior.own["paths"].spread)
        steps = normal(out["path_variance"][:, None] * prior.own["paths"].profile, n_components)
        out["path"] = steps.cumsum(1) if case.path == "random-walk" else steps
    if case.shocks:
        persistence = np.tanh(rng.normal(*PERSISTENCE_PRIOR, size))
        variance, steps = variance_of(prior.own["shocks"]), np.maximum(GAPS, 1).cumsum()
        correlation = persistence[:, None, None] ** np.abs(steps[:, None] - steps)
        shocks = np.einsum("brs,bs->br", np.linalg.cholesky(correlation), normal(variance, n_rows))
        out |= {"shocks": shocks, "shock_variance": variance, "shock_persistence": persistence}
    if case.errors != "normal":
        out["df"], out["row_precision"] = precisions(TAILS_PRIOR, n_rows, n_units)
    if case.errors == "skew-student":
        out["skew"] = rng.normal(0, SKEW_SD, size)
        out["row_skew"] = np.abs(normal(1 / out["row_precision"])) * WEIGHT
    if case.variance == "unit":
        out["unit_df"], out["unit_precision"] = precisions(SPREAD_PRIOR, n_units)
    return out
