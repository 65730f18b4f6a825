"""Sampling one model's posterior, and the decisions that the model ``auto`` takes beforehand.

`sample_model` runs the driver with a progress bar and a checkpoint, and asks for more thinning
if the chains have not converged. ``auto`` infers the outcome's kind, leaves influential units out
of its regressions, and weighs those regressions against exponential smoothing.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bgre_jax._runtime.checks import check_whole, require_memory
from bgre_jax._runtime.progress import bar
from bgre_jax.errors import InputError
from bgre_jax.estimation.convergence import USUAL_DRAWS, further_thinning, thinning_for_forecasts
from bgre_jax.estimation.estimate import FittedModel
from bgre_jax.estimation.grouping import kmeans_groups
from bgre_jax.estimation.outliers import find_outliers, outlier_notes
from bgre_jax.estimation.storage.checkpoint import Checkpoint
from bgre_jax.families.base import Posterior, family_of
from bgre_jax.families.choice import (
    OUT_OF_SCALE,
    Candidate,
    Choice,
    has_calendar,
    out_of_scale,
    run_trials,
    weigh,
)
from bgre_jax.models.catalogue import Pool, as_pool, model_name
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import (
    describe_outcome,
    forecasting_pool,
    observation_model,
    recognise,
    since_launch,
)
from bgre_jax.models.prior import Prior
from bgre_jax.models.setup import Selection, Source, series_of, without_units
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, listing, quoted
from bgre_jax.samplers.driver import Run, Settings, sample, stage_length
from bgre_jax.samplers.sampler import Draws, Sweep, check_sweep

_EXTRA_WORK = 60.0
"""The nominal core-seconds that a fit of 4,000 draws may spend on sampling with more thinning."""


@dataclass(frozen=True)
class Plan:
    """The arguments of `fit` that say how to sample."""

    chains: int = 4
    draws: int = 1000
    warmup: int = 1000
    thin: int | None = None
    seed: int = 0
    progress: bool | None = None
    sweep: Sweep | None = None
    checkpoint: str | os.PathLike[str] | None = None
    brief: bool = False
    """Whether the model only forecasts, and so stops as soon as its chains agree on forecasts."""

    @classmethod
    def of(cls, estimate: FittedModel) -> "Plan":
        """The size of run and the seed that the user gave for a fit."""
        settings = estimate.settings
        length = cls() if estimate.brief else settings
        return cls(settings.chains, length.draws, length.warmup, seed=estimate.seed)

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_whole("seed", self.seed, 0))
        self.settings()
        check_sweep(self.sweep)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError("checkpoint must be the path of a file, such as 'progress.nc'.")

    def settings(self) -> Settings:
        """The driver's settings."""
        if self.brief:
            return Settings.brief(self.chains)
        return Settings(self.chains, self.draws, self.warmup, 1 if self.thin is None else self.thin)

    @property
    def has_default_length(self) -> bool:
        """Whether the user left the length of the run to the package."""
        return (self.draws, self.warmup, self.thin) == (Plan.draws, Plan.warmup, None)


def complete_selection(panel: Panel, model: Model, selection: Selection, plan: Plan) -> Selection:
    """Add k-means groups if the model uses them, and check that the draws will fit in memory."""
    require_memory(
        3 * 8 * plan.chains * plan.draws * (200 + 2 * len(selection.columns)),
        f"Storing {plan.chains:,} chains of {plan.draws:,} draws",
        "Ask for fewer draws, and set thin to run as long.",
    )
    if model.partition != "kmeans":
        return selection
    known = kmeans_groups(panel.y[:, min(model.lags, len(panel.steps) - 1) :], seed=plan.seed)
    names = tuple(range(1, known.max() + 2))
    return selection._replace(grouping=selection.grouping._replace(known=known, names=names))


def sample_model(name: str, source: Source, plan: Plan, checkpoint: Checkpoint) -> FittedModel:
    """Draw from a model's posterior, or take the draws that the checkpoint has under its name."""
    panel, model, prior, selection = source
    family, settings = family_of(model), plan.settings()
    problem = family.problem(selection.series(panel), model, prior, selection.grouping)
    target = problem[0]

    def fitted(draws: Draws) -> FittedModel:
        posterior = Posterior.of(problem, draws)
        return FittedModel(*source, posterior, settings, plan.seed, brief=plan.brief)

    def extend(finished: list[Draws]) -> int | None:
        (draws,) = finished
        if plan.thin is not None or not draws.is_finite:
            return None
        capacity = 2 * int((draws.states.sizes > 0).sum(-1).max())
        seconds = family.sampler.costs(target).sweep_seconds(max(capacity, 16))
        affordable = _EXTRA_WORK / USUAL_DRAWS / seconds
        if plan.brief:
            return thinning_for_forecasts(fitted(draws), affordable)
        parameters = family.parameters(Posterior.of(problem, draws), source.regressors)
        return further_thinning(parameters, draws.thin, affordable - draws.thin)

    if approximate := family.approximate(problem, settings, plan.seed):
        return fitted(approximate)
    if name in checkpoint.finished:
        return fitted(checkpoint.finished[name])
    with progress_bar(name, settings, shown=plan.progress) as show, checkpoint.watching() as keep:

        def watch(run: Run) -> None:
            keep(run)
            show(run)

        (draws,) = sample(
            family.sampler,
            [target],
            [[plan.seed]],
            settings,
            sweep=plan.sweep,
            extend=extend,
            watch=watch,
            resume=checkpoint.resume(),
        )
    if not draws.is_finite:
        cause = "a block of the given sweep" if plan.sweep else "the prior, or an extreme value"
        raise InputError(
            f"Sampling {name} gave numbers that are not finite. Check {cause}: the prior must suit "
            "the data's units, and an outcome that spans many powers of ten needs a log."
        )
    checkpoint.finish(name, draws)
    return fitted(draws)


def refit(
    estimate: FittedModel,
    panel: Panel,
    model: Model,
    thin: int | None = 1,
    progress: bool | None = False,
    name: str | None = None,
) -> FittedModel:
    """Fit another panel or model with the prior and the `Plan.of` an estimate."""
    plan = replace(Plan.of(estimate), thin=thin, progress=progress)
    selection = select(panel, model, is_automatic=estimate.automatic)
    source = Source(panel, model, estimate.prior, complete_selection(panel, model, selection, plan))
    fitted = sample_model(name or model_name(model), source, plan, Checkpoint(None, {}))
    return replace(fitted, recognised=estimate.recognised, automatic=estimate.automatic)


@contextlib.contextmanager
def progress_bar(
    name: str, settings: Settings, *, shown: bool | None
) -> Iterator[Callable[[Run], None]]:
    """Yield a function that shows a run's progress."""
    with bar(f"{name}: compiling", settings.warmup + settings.draws, shown) as update:

        def show(run: Run) -> None:
            stage = min(run.stage, 2)
            done = run.done + sum(stage_length(earlier, settings) for earlier in range(stage))
            doing = "drawing" if stage == 2 else "warming up"
            again = f" again, {run.thin} sweeps apart" if run.stage > 2 else ""
            update(completed=done, description=f"{name}: {doing}{again}")

        yield show


# The decisions of ``auto``

_MOST_LEFT_OUT = 0.2
"""The largest share of the units that a regression may leave out."""


def recognise_outcome(
    panel: Panel, model: Model | Pool, prior: Prior, sweep: Sweep | None
) -> tuple[Pool, tuple[str, ...]]:
    """Adapt the pool to the outcome's inferred kind, such as counts, with a note if it changed.

    A user's prior, sweep or options that assume a continuous outcome prevent the change.
    """
    pool = as_pool(model)
    may_infer = pool.recognises and prior == Prior() and not sweep
    if not (may_infer and (options := recognise(panel))):
        return forecasting_pool(pool), ()
    try:
        pool = forecasting_pool(pool.replace(**options))
    except InputError:
        return pool, ()
    return pool, (
        f"Took {quoted(panel.outcome)} to be {describe_outcome(Model(**options))}, and forecasts "
        "keep to that. To overrule this, use bg.CATALOGUE['auto'].replace(outcome='continuous'), "
        "or --outcome continuous.",
    )


def select(panel: Panel, model: Model, *, is_automatic: bool) -> Selection:
    """The rows and columns that a model uses. A regression of ``auto`` omits influential units."""
    family = family_of(model)
    selection = family.select(panel, model)
    if not (is_automatic and (apart := _influential_units(panel, model))):
        return selection
    note = (
        f"The regression leaves out {count(len(apart), 'unit')} whose launch, jump or size would "
        f"sway it: {listing(panel.units[list(apart)])}. Smoothing alone forecasts those."
    )
    rest = family.select(without_units(panel, apart), model)
    return rest._replace(notes=(*selection.notes, note), apart=apart)


def _influential_units(panel: Panel, model: Model) -> tuple[int, ...]:
    """Units with outliers, an extreme scale or a launch (leading zeros); none if they are many."""
    link = observation_model(model, panel.y)
    # A binary outcome has no smoothing, and flat effects cannot forecast a unit that they lack.
    if model.family_options.infers_bounds or link.is_binary or model.unit_effects == "flat":
        return ()
    values = link.as_lag(panel.y)
    outliers = find_outliers(values)
    is_launched = (np.isnan(since_launch(panel.y)) > np.isnan(panel.y)).any(1)
    is_left_out = out_of_scale(values) | is_launched
    is_left_out[outliers.units] = is_left_out[outliers.cells[:, 0]] = True
    if is_left_out.mean() > _MOST_LEFT_OUT:
        return ()
    # A pool's members must share one observation model, which depends on the largest outcome.
    if link != observation_model(model, panel.y[~is_left_out]):
        return ()
    return tuple(np.flatnonzero(is_left_out).tolist())


def is_plain(model: Model) -> bool:
    """Whether a model is the default regression, for any kind of outcome."""
    return model == Model(**model.outcome_options())


def calendar_model(panel: Panel, pool: Pool, prior: Prior, sweep: Sweep | None) -> Model | None:
    """The dynamic linear model that ``auto`` tries on this panel, if any.

    A sweep, a prior or an option for the regression alone shows that the user wants that.
    """
    if (model := pool.calendar) is None:
        return None
    is_customised = sweep or prior != Prior() or not all(map(model.takes, pool.models[0].changed()))
    if is_customised and model.holidays is not None:
        raise InputError(
            "holidays belong to the model 'dlm', and a sweep, a prior or an option that you gave "
            "to the regression. Drop one, or give the model 'dlm' by name."
        )
    is_tried = not is_customised and has_calendar(series_of(panel, np.arange(0)), model)
    return model if is_tried else None


def shares(pool: Pool, regressions: float) -> dict[str, float]:
    """The members' weights in ``auto``, given the regressions' total. The last is smoothing."""
    *names, last = (name for name, _ in pool.members)
    own = [weight / sum(pool.weights[:-1]) for weight in pool.weights[:-1]] if names[1:] else [1.0]
    found = {name: regressions * share for name, share in zip(names, own, strict=True)}
    return found | {last: 1 - regressions}


def choose_members(
    panel: Panel, pool: Pool, selections: dict[str, Selection], prior: Prior, plan: Plan
) -> tuple[dict[str, float], str]:
    """The members of ``auto`` to fit, with their weights, and the reason for those.

    The last regression represents all regressions in the comparison with smoothing. If the user has
    customised the first, it is fitted even when its weight is 0.
    """
    (first, regression), candidates = pool.members[0], pool.members[-2:]
    link = observation_model(regression, panel.y)
    if len(selections) < len(pool.members):
        choice = Choice(0.0, "the regression cannot be fitted to this panel")
    elif outlier_notes(without_units(panel, selections[first].apart), link):
        choice = Choice(0.0, OUT_OF_SCALE)
    else:
        one, other = (
            Candidate(model, selections[name].series(panel), selections[name].grouping)
            for name, model in candidates
        )
        (trial,) = run_trials([(one, other)], prior, plan.chains, [plan.seed])
        choice = weigh(one, other, trial, plan.seed)
    is_customised = plan.sweep or prior != Prior() or not is_plain(regression)
    required = first if is_customised and first in selections else None
    weights = {name: w for name, w in shares(pool, choice.weight).items() if w or name == required}
    return weights, choice.reason
