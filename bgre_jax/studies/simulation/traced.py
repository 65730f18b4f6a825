"""One replication of a regression as a pure function: from a key, or a panel, to its metrics."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.cores import accelerator_bytes, available_cores, available_devices
from bgre_jax._runtime.kernels import side_by_side
from bgre_jax._runtime.limits import machine_bytes
from bgre_jax._runtime.padding import padded_size
from bgre_jax._runtime.programs import program
from bgre_jax.families.base import Posterior
from bgre_jax.families.regression.predictive import one_step
from bgre_jax.families.regression.tables import mean_effects
from bgre_jax.forecasting import scores
from bgre_jax.forecasting.mixture import Mixture, moments
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.names import column_draws, slope_draws
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.problem import build_problem
from bgre_jax.samplers import traced
from bgre_jax.samplers.batches import cpu_options
from bgre_jax.samplers.driver import Settings
from bgre_jax.samplers.sampler import Sweep
from bgre_jax.studies.simulation.held_out import COMPONENTS
from bgre_jax.studies.simulation.metrics import (
    FORECASTS,
    Found,
    coefficient_metrics,
    diagnostics,
    effects_bias,
)
from bgre_jax.studies.simulation.replicates import Replicate

# --------------------------------------------------------------------------------------------------
# One replication of a regression as a pure function: from a key, or a panel, to its metrics.


_OBSTACLES: dict[str, Callable[[Model], Any]] = {
    "a family other than the regression": lambda model: model.family != "regression",
    "links": lambda model: model.links is not None,
    "switching": lambda model: model.switching,
    "errors that are not normal": lambda model: model.errors != "normal",
    "an outcome that is not continuous": lambda model: model.outcome != "continuous",
    **{
        name: lambda model, name=name: getattr(model, name)
        for name in ("history", "volatility", "season", "unit_means", "membership_by", "parts")
    },
}


def obstacle(model: Model | Pool) -> str | None:
    """What keeps a model from being set up and forecast with a traced panel, if anything does."""
    if isinstance(model, Pool):
        return "several members"
    return next((name for name, has in _OBSTACLES.items() if has(model)), None)


class Case(NamedTuple):
    """The arrays of one replication.

    Attributes
    ----------
    panel
        With no missing value, and without its `groups`, `seed` and `truth`.
    keys : (chain, 2)
    known, membership
        As `build_problem` takes them.
    """

    panel: Replicate
    keys: Any
    known: Any = None
    membership: Any = None

    @classmethod
    def of(cls, panel: Replicate, keys: Any, known: Any, membership: Any) -> "Case":
        """The case of a whole replicate."""
        return cls(panel._replace(groups=None, seed=(), truth=None), keys, known, membership)


class Fitted(NamedTuple):
    """All that a replication's metrics need of its fit.

    Attributes
    ----------
    slopes : of (chain, draw)
        Each lag's coefficient, then each regressor's.
    others
        The metrics that are already known.
    loc, scale : (N, S)
        The forecasts' normal components.
    labels : (S, N)
    overflow, is_sound
        See `Summaries`.
    """

    slopes: list[Any]
    others: dict[str, Any]
    loc: Any
    scale: Any
    labels: Any
    overflow: Any
    is_sound: Any


@dataclass(frozen=True)
class Fitter:
    """A model that has no `obstacle`, and how to sample it. It keys a compiled program.

    The model's tables are not read: its `Case` has them as arrays.
    """

    model: Model
    prior: Prior
    settings: Settings
    capacity: int
    sweep: Sweep | None = None

    def fit(self, case: Case) -> Fitted:
        """Set the prior, sample and forecast. The case must be traced."""
        panel, series = case.panel, case.panel.fitted()
        problem = build_problem(
            series, self.model, self.prior, known=case.known, membership=case.membership
        )
        kept = traced.run(
            case.keys,
            problem.target,
            traced.starts(case.keys, problem.target),
            self.settings,
            capacity=self.capacity,
            n_states=COMPONENTS,
            sweep=self.sweep,
        )
        posterior, others = Posterior.of(problem, None), {"avg_k": kept.n_groups.mean()}  # type: ignore[arg-type]
        if panel.effects is not None:
            initial = column_draws(problem.design, kept.coefficients, [""] * panel.x.shape[2])
            effects = mean_effects(posterior, kept.states)
            others["alpha_bias"] = effects_bias(effects, initial, posterior, kept.states, panel)
        return Fitted(
            slope_draws(problem.design, **kept.coefficients),
            others,
            *one_step(posterior, kept.states, series, panel.x[:, -1]),
            kept.states.labels[:, : len(panel.y)],
            kept.overflow,
            kept.is_sound,
        )

    def judge(self, fitted: Fitted, panel: Replicate) -> Found:
        """The metrics, but for those of the grouping. The arrays are NumPy's, or traced."""
        lags, size = self.model.lags, fitted.loc.shape[1]
        rho = fitted.slopes[0] if lags else None
        metrics, estimate = coefficient_metrics(rho, fitted.slopes[lags:], panel)
        law = Mixture(np.full(size, 1 / size), fitted.loc, fitted.scale)
        scored, (mean, sd) = scores.metrics(law, panel.y[:, -1]), moments(law)
        metrics |= fitted.others | ({} if rho is None else diagnostics(rho))
        metrics |= {name: scored[name] for name in FORECASTS}
        return Found(metrics, estimate._replace(mean=mean, sd=sd))

    def metrics(self, case: Case) -> dict[str, Array]:
        """The metrics, which are NaN if the fit ``failed``, as it does by ``overflow``."""
        fitted = self.fit(case)
        found = self.judge(fitted, case.panel).metrics
        failed = fitted.overflow | ~fitted.is_sound | ~jnp.isfinite(case.panel.y).all()
        found = jax.tree.map(lambda value: jnp.where(failed, jnp.nan, value), found)
        return found | {"overflow": fitted.overflow, "failed": failed}


# --------------------------------------------------------------------------------------------------
# Running traced replications in batches that suit the devices, and again where they overflow.


CROWDED = "There were more groups than memory allows."
NOT_FINITE = "Sampling gave numbers that are not finite."

_MEMORY_SHARE = 1 / 4


class Finished(NamedTuple):
    """What a replication gave, with its (S, N) draws of labels if they were asked for."""

    found: Found
    labels: Any


def bytes_needed(fitter: Fitter, case: Case) -> int:
    """Roughly the device memory that one replication of a batch takes."""
    (n_units, n_periods), settings = case.panel.y.shape, fitter.settings
    width, slots = 2 + fitter.model.lags + case.panel.x.shape[2], fitter.capacity
    of_sweep = (
        n_units * (n_periods * (12 * width + 32) + 4 * slots) + 40 * slots * n_periods * width
    )
    of_draws = 8 * width * (settings.warmup + settings.draws)
    of_states = COMPONENTS * (n_units + slots) * (2 * n_periods + 4 * width)
    return 8 * (settings.chains * (of_sweep + of_draws) + of_states + 2**17)


def batch_width(fitter: Fitter, case: Case, count: int) -> int:
    """How many of `count` replications one call takes on all devices, or 0 if none would fit."""
    n_devices, own = len(available_devices()), accelerator_bytes()
    room = machine_bytes() // max(available_cores(), n_devices) if own is None else own
    most = int(_MEMORY_SHARE * room // bytes_needed(fitter, case))
    if own is None:
        # A kernel gains nothing from a batch.
        return n_devices * min(1, most)
    n_calls = -(-count // (n_devices * max(most, 1)))
    return n_devices * min(padded_size(-(-count // (n_devices * n_calls)), 8, 16), most)


def run_batch(
    fitter: Fitter, cases: Sequence[Case], width: int, *, grouped: bool
) -> list[Finished | str]:
    """At most `width` replications. Those that overflow are run again, with twice the slots.

    The keys are the same, and capacity changes no draw. Other keys would favour few groups.
    """
    padded = [*cases, *[cases[0]] * (width - len(cases))]
    stacked = jax.tree.map(lambda *values: np.stack(values), *padded)
    # On a CPU, NumPy scores faster than the traced method, and compiles nothing.
    judges = accelerator_bytes() is not None
    batch = jax.device_get(_fit(stacked, fitter=fitter, judges=judges, grouped=grouped))
    results: list[Finished | str] = []
    for at, case in enumerate(cases):
        result, labels, overflow, is_sound = jax.tree.map(itemgetter(at), batch)
        if overflow or not is_sound:
            results.append(CROWDED if is_sound else NOT_FINITE)
        else:
            results.append(Finished(result if judges else fitter.judge(result, case.panel), labels))
    if crowded := [at for at, result in enumerate(results) if result is CROWDED]:
        larger = dataclasses.replace(fitter, capacity=2 * fitter.capacity)
        width = batch_width(larger, cases[0], len(crowded))
        for start in range(0, len(crowded), width) if width else ():
            some = crowded[start : start + width]
            again = run_batch(larger, [cases[at] for at in some], width, grouped=grouped)
            for at, result in zip(some, again, strict=True):
                results[at] = result
    return results


def _options(*, judges: bool, **_: Any) -> dict[str, Any]:
    """The program that judges is an accelerator's, whose whole batch advances at once."""
    return cpu_options(is_long=not judges)


@program(static=["fitter", "judges", "grouped"], cpu_options=_options, sharded=True)
def _fit(cases: Case, *, fitter: Fitter, judges: bool, grouped: bool) -> tuple:
    def one(case: Case) -> tuple:
        fitted = fitter.fit(case)
        result = fitter.judge(fitted, case.panel) if judges else fitted._replace(labels=None)
        labels = fitted.labels.astype(np.uint16) if grouped else None
        return result, labels, fitted.overflow, fitted.is_sound

    return side_by_side(one, cases)
