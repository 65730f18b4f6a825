"""Sampling one model on one panel."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from bgre_jax._runtime.checks import check_whole
from bgre_jax._runtime.limits import require_memory
from bgre_jax._runtime.progress import bar
from bgre_jax.errors import InputError
from bgre_jax.estimation.automatic import select
from bgre_jax.estimation.convergence import further_thinning
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.grouping import kmeans_groups
from bgre_jax.estimation.storage.checkpoint import Checkpoint
from bgre_jax.families.base import Posterior
from bgre_jax.families.registry import family_of
from bgre_jax.models.catalogue import model_name
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.setup import Selection
from bgre_jax.panel import Panel
from bgre_jax.samplers.draws import Draws
from bgre_jax.samplers.driver import Run, Settings, sample, stage_length
from bgre_jax.samplers.sampler import Sweep, check_sweep

# --------------------------------------------------------------------------------------------------
# The progress bar of a fit.


@contextlib.contextmanager
def progress_bar(
    name: str, settings: Settings, *, shown: bool | None
) -> Iterator[Callable[[Run], None]]:
    """Yield a function that shows a run's progress."""
    with bar(f"{name}: compiling", settings.warmup + settings.draws, shown) as update:

        def show(run: Run) -> None:
            done = run.done + sum(
                stage_length(stage, settings) for stage in range(min(run.stage, 2))
            )
            doing = ["warming up", "warming up", "drawing"][min(run.stage, 2)]
            again = f" again, {run.thin} sweeps apart" if run.stage > 2 else ""
            update(completed=done, description=f"{name}: {doing}{again}")

        yield show


# --------------------------------------------------------------------------------------------------
# Sampling one model on one panel.


_EXTRA_WORK = 60.0
"""Nominal core-seconds that a fit of 4,000 draws may spend on drawing anew, further apart."""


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_whole("seed", self.seed, 0))
        self.settings()
        check_sweep(self.sweep)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError("checkpoint must be the path of a file, such as 'progress.nc'.")

    def settings(self) -> Settings:
        """The driver's settings."""
        return Settings(self.chains, self.draws, self.warmup, 1 if self.thin is None else self.thin)


def completed(panel: Panel, model: Model, selection: Selection, plan: Plan) -> Selection:
    """The selection with any groups that k-means fixes. Draws too many to store are refused."""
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


def sample_posterior(
    name: str,
    panel: Panel,
    model: Model,
    prior: Prior,
    selection: Selection,
    plan: Plan,
    checkpoint: Checkpoint,
) -> Posterior:
    """Draw from a model's posterior, or take the draws that the checkpoint has under its name."""
    family, settings = family_of(model), plan.settings()
    problem = family.problem(selection.series(panel), model, prior, selection.grouping)
    target, regressors = problem[0], [panel.terms[column] for column in selection.columns]

    def extend(finished: list[Draws]) -> int | None:
        (draws,) = finished
        if plan.thin is not None or not draws.is_finite:
            return None
        capacity = 2 * int((draws.states.sizes > 0).sum(-1).max())
        seconds = family.sampler.costs(target).sweep_seconds(max(capacity, 16))
        parameters = family.parameters(Posterior.of(problem, draws), regressors)
        return further_thinning(parameters, draws.thin, _EXTRA_WORK / 4000 / seconds - draws.thin)

    if name in checkpoint.finished:
        return Posterior.of(problem, checkpoint.finished[name])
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
    return Posterior.of(problem, draws)


def refit(estimate: Estimate, panel: Panel, model: Model) -> Estimate:
    """Another panel or model, fitted with an estimate's prior and settings."""
    settings = estimate.settings
    plan = Plan(settings.chains, settings.draws, settings.warmup, 1, estimate.seed, progress=False)
    selection = completed(panel, model, select(panel, model, is_automatic=estimate.automatic), plan)
    posterior = sample_posterior(
        model_name(model), panel, model, estimate.prior, selection, plan, Checkpoint(None, {})
    )
    return replace(estimate, panel=panel, model=model, selection=selection, posterior=posterior)
