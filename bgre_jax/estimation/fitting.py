"""The way from a formula and a table to a fit."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bgre_jax import __version__
from bgre_jax._runtime.checks import check_whole
from bgre_jax._runtime.random import key_words
from bgre_jax.errors import ConvergenceWarning, DataWarning, InputError
from bgre_jax.estimation.estimate import FittedModel
from bgre_jax.estimation.notes import absent_row_notes
from bgre_jax.estimation.outliers import outlier_notes
from bgre_jax.estimation.result import Fit
from bgre_jax.estimation.sampling import (
    Plan,
    choose,
    completed,
    is_plain,
    recognised,
    sample_posterior,
    select,
)
from bgre_jax.estimation.storage.checkpoint import Checkpoint
from bgre_jax.families.base import Posterior
from bgre_jax.models.catalogue import Pool, as_pool, model_name
from bgre_jax.models.grouping import label_columns
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import check_outcomes, observation_model
from bgre_jax.models.prior import Prior, as_prior, refuse_unused
from bgre_jax.models.setup import Selection, Setup
from bgre_jax.panel import Panel
from bgre_jax.panel.building import build_panel
from bgre_jax.partitions.ordered import NOT_EXACT
from bgre_jax.samplers.driver import Settings
from bgre_jax.samplers.regression import complete_draws
from bgre_jax.samplers.sampler import Draws, Sweep

# --------------------------------------------------------------------------------------------------
# The way from a formula and a table to a fit.


def fit(
    formula: str,
    data: Any,
    *,
    unit: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    model: str | Model | Pool = "auto",
    prior: str | os.PathLike[str] | Prior = "default",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    thin: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    sweep: Sweep | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit a grouped random effects model to a panel.

    Parameters
    ----------
    formula
        Such as ``"log(y) ~ lag(x) + C(sector)"``. The intercept and the outcome's own lags come
        from the model. ``lag`` goes by the calendar, within a unit.
    data
        A pandas, Polars or Arrow table, or a path. It is not modified.
    unit, time
        The columns that name each row's unit and period; not needed with such a MultiIndex.
    model
        A name in `CATALOGUE`, or a `Model`.
    prior
        ``"default"``, ``"paper"``, a `Prior`, or a TOML file of one.
    chains, draws, warmup
        The last two are per chain.
    thin
        Sweeps from one draw to the next. By default 1; if the chains then fall short, they go on
        and draw anew further apart, within a budget of work that depends only on the sizes.
    seed
        The same seed, data and versions give the same draws.
    progress
        Whether to show a bar. By default there is one on a terminal or in a notebook.
    sweep
        A function from the model's named Gibbs blocks to those to run.
    checkpoint
        A file in which a long fit keeps its progress, and from which the same call resumes.

    Raises
    ------
    InputError
        If the data or the options are wrong. This is found before sampling.

    Warns
    -----
    DataWarning
        Before sampling, if a few cells, units or periods are out of all proportion to the rest,
        or if rows seem to be left out where the outcome was 0.
    ConvergenceWarning
        If chains disagree, effective draws are few, or there are more groups than memory allows.
    """
    chosen, stated = as_pool(model), as_prior(prior)
    plan = Plan(chains, draws, warmup, thin, seed, progress, sweep, checkpoint)
    panel = build_panel(formula, data, unit=unit, time=time, keep=columns_to_keep(chosen))
    refuse_unused(stated, chosen.models, has_regressors=bool(panel.terms))
    for note in early_notes(panel, chosen, stated, plan):
        warnings.warn(note, DataWarning, stacklevel=2)
    result = fit_panel(panel, chosen, stated, plan)
    if result.warnings:
        warnings.warn(" ".join(result.warnings), ConvergenceWarning, stacklevel=2)
    return result


def columns_to_keep(model: Model | Pool) -> list[str]:
    """The columns, beside the formula's, that a panel must carry for this model."""
    return [name for member in as_pool(model).models for name in label_columns(member)]


def early_notes(panel: Panel, model: Model | Pool, prior: Prior, plan: Plan) -> tuple[str, ...]:
    """What is worth knowing before a long fit. An outcome of the wrong kind is refused."""
    first = recognised(panel, model, prior, plan.sweep)[0].models[0]
    check_outcomes(panel, first)
    return (*absent_row_notes(panel), *outlier_notes(panel, observation_model(first, panel.y)))


def fit_panel(panel: Panel, model: Model | Pool, prior: Prior, plan: Plan) -> Fit:
    """Fit a checked panel. Trouble with convergence is in the result, and is not warned of."""
    pool, notes = recognised(panel, model, prior, plan.sweep)
    members, is_recognised = dict(pool.members), bool(notes)
    is_automatic = is_recognised or pool.chooses
    # Every member is checked before any is sampled.
    selections = {
        name: completed(panel, members[name], one, plan)
        for name, one in selections_of(panel, pool).items()
    }
    checkpoint = Checkpoint(plan.checkpoint, _identity(panel, members, selections, prior, plan))
    weights = dict(zip(members, pool.weights, strict=True))
    estimates = {}
    if pool.chooses:
        weights, why = choose(panel, pool, selections, prior, plan.sweep, plan.chains, plan.seed)
        notes += why
    for name in weights:
        member, selection = members[name], selections[name]
        own = replace(plan, sweep=sweep_for(pool, member, plan.sweep))
        sampled = [NOT_EXACT] * (member.sampler == "printed")
        if own.sweep is not None:
            sampled.append(f"{name} was sampled with your own sweep, {_name(own.sweep)}.")
        selection = selection._replace(notes=(*selection.notes, *notes, *sampled))
        posterior = sample_posterior(name, panel, member, prior, selection, own, checkpoint)
        estimates[name] = FittedModel(
            panel,
            member,
            prior,
            selection,
            posterior,
            plan.settings(),
            plan.seed,
            is_recognised,
            is_automatic,
        )
    return Fit(estimates, list(weights.values()))


def sweep_for(pool: Pool, member: Model, sweep: Sweep | None) -> Sweep | None:
    """A member's sweep. In a pool that chooses, a user's sweep is not meant for the fallback."""
    return None if pool.chooses and member.family_options.is_fallback else sweep


def _name(sweep: Sweep | None) -> str:
    return getattr(sweep, "__qualname__", type(sweep).__qualname__)


def selections_of(panel: Panel, model: Model | Pool) -> dict[str, Selection]:
    """What each member takes from a panel. A pool that chooses can spare a plain regression."""
    pool, selections = as_pool(model), dict[str, Selection]()
    for at, (name, member) in enumerate(pool.members):
        try:
            selections[name] = select(panel, member, is_automatic=pool.chooses)
        except InputError:
            # Once the first member is left out, any other but the fallback may be too.
            follows = 0 < at < len(pool.members) - 1 and not selections
            if not (pool.chooses and (is_plain(member) or follows)):
                raise
    return selections


def _identity(
    panel: Panel,
    members: dict[str, Model],
    selections: dict[str, Selection],
    prior: Prior,
    plan: Plan,
) -> dict[str, Any]:
    """All that a fit's draws depend on, as far as it can be told: a sweep goes by its name."""
    tables = [
        table for one in selections.values() for table in (*one.grouping[:2], *one.grouping[4:])
    ]
    return {
        "the data or formula": (panel.y, panel.x, panel.steps, panel.season_length),
        "the model": list(members.items()),
        "the given groups": [table for table in tables if table is not None],
        "the prior": prior,
        "the sweep": _name(plan.sweep),
        "the version of bgre-jax": __version__,
        **{name: getattr(plan, name) for name in ("chains", "draws", "warmup", "thin", "seed")},
    }


# --------------------------------------------------------------------------------------------------
# A fit from the draws of another sampler.


_FOREIGN = (
    "The draws are from your own sampler. Unlike bg.fit, NUTS seldom leaves the grouping that it "
    "starts in; and of variational draws, R-hat and effective sizes say nothing."
)
_FULL_SHARE = 0.05


def from_draws(setup: Setup, draws: Any, *, seed: int = 0) -> Fit:
    """A fit from NumPyro's draws of `bgre_jax.models.numpyro_model`, to use like any other.

    Each unit's group is drawn given each draw's parameters.

    Parameters
    ----------
    setup
        The result of `bgre_jax.models.prepare` that the model was made from.
    draws
        Arrays by site, over (chain, draw) or over draws alone, with the deterministic sites: what
        ``mcmc.get_samples(group_by_chain=True)`` or ``guide.sample_posterior`` gives. Or the
        ``MCMC`` itself, whose divergences are then noted.
    seed
        For the groups, and for forecasts.

    Raises
    ------
    InputError
        If the draws lack a site, are not finite, or are not of this setup's shapes.

    Warns
    -----
    ConvergenceWarning
        If chains disagree, or effective draws are few.
    """
    if (source := getattr(setup, "source", None)) is None:
        raise InputError("from_draws needs the whole result of bg.models.prepare. Pass that.")
    stats = {}
    if hasattr(draws, "get_extra_fields"):
        fields = draws.get_extra_fields(group_by_chain=True)
        stats = {name: np.asarray(one) for name, one in fields.items() if np.ndim(one) == 2}
        draws = draws.get_samples(group_by_chain=True)
    if not isinstance(draws, Mapping):
        raise InputError(
            f"draws must be a dict of arrays by site or an MCMC, not a {type(draws).__name__}."
        )
    seed = check_whole("seed", seed, 0)
    made = complete_draws(key_words(seed), draws, setup.target)._replace(stats=stats)
    notes = *source.selection.notes, _FOREIGN, *_notes(made, setup)
    n_chains, n_draws = made.states.clock.shape
    estimate = FittedModel(
        source.panel,
        source.model,
        source.prior,
        source.selection._replace(notes=notes),
        Posterior.of(setup, made),
        Settings(n_chains, n_draws, warmup=0),
        seed,
    )
    result = Fit({model_name(source.model): estimate})
    if result.warnings:
        warnings.warn(" ".join(result.warnings), ConvergenceWarning, stacklevel=2)
    return result


def _notes(draws: Draws, setup: Setup) -> list[str]:
    notes, sizes = [], np.asarray(draws.states.sizes)
    if n_diverged := int(np.sum(draws.stats.get("diverging", 0))):
        notes.append(
            f"{n_diverged:,} of {draws.states.clock.size:,} steps diverged, so the draws may miss "
            "part of the posterior. Raise target_accept_prob."
        )
    share = (sizes[..., setup.target.prior.n_named :] > 0).all(-1).mean()
    if setup.target.structure.partition.can_grow and share > _FULL_SHARE:
        notes.append(
            f"All {sizes.shape[-1]} groups are in use in {share:.0%} of the draws, so the "
            "truncation may hide more. Raise it."
        )
    return notes
