"""The three ways to make a `Fit`: `fit` samples, `from_draws` adopts draws, `combine` pools fits.

`fit` builds a panel from the formula and the table, checks every model before it samples any, and
then runs each through `sampling.sample_model`. A single model is treated as a pool of one.
"""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax import __version__
from bgre_jax._runtime.checks import check_whole
from bgre_jax._runtime.random import key_words
from bgre_jax.errors import ConvergenceWarning, DataWarning, InputError
from bgre_jax.estimation.estimate import FittedModel, Inference
from bgre_jax.estimation.inference import two_way_model
from bgre_jax.estimation.notes import absent_row_notes
from bgre_jax.estimation.outliers import outlier_notes
from bgre_jax.estimation.prediction import learned_weights
from bgre_jax.estimation.result import Fit
from bgre_jax.estimation.sampling import (
    Plan,
    calendar_model,
    choose_members,
    complete_selection,
    is_plain,
    recognise_outcome,
    sample_model,
    select,
)
from bgre_jax.estimation.storage.checkpoint import Checkpoint
from bgre_jax.executors import check_executor, spreading
from bgre_jax.families.base import Posterior, family_of
from bgre_jax.families.choice import weigh_calendar
from bgre_jax.forecasting.pool import normalise_weights
from bgre_jax.models.catalogue import Pool, as_pool, model_name
from bgre_jax.models.grouping import label_columns
from bgre_jax.models.mixture import RegressionDensity, density_of, require_regression
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import check_outcomes, observation_model
from bgre_jax.models.prior import Prior, as_prior, refuse_unused
from bgre_jax.models.setup import Selection, Setup, Source
from bgre_jax.panel import Panel
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.messages import listing
from bgre_jax.partitions.ordered import NOT_EXACT
from bgre_jax.parts.tabulated import ERROR_LOGS, ErrorTable, TabulatedErrors, with_part
from bgre_jax.samplers.completion import complete_draws
from bgre_jax.samplers.driver import Settings
from bgre_jax.samplers.sampler import Draws, Sweep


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
    executor: Executor | None = None,
) -> Fit:
    """Fit a Bayesian grouped random effects model to a panel, by Gibbs sampling.

    Parameters
    ----------
    formula
        The outcome and regressors, such as ``"log(y) ~ lag(x) + C(sector)"``. The model adds the
        intercept and the outcome's own lags. ``lag`` follows the calendar, within each unit.
    data
        A pandas, Polars or Arrow table, or the path of a file. It is not modified.
    unit, time
        The columns that identify each row's unit and period. By default its MultiIndex, or else
        ``unique_id`` and ``ds``, as in Nixtla's tables.
    model
        A name in `CATALOGUE`, a `Model` or a `Pool`. ``"auto"`` weighs a regression, exponential
        smoothing and, for weeks, days or hours, ``"dlm"`` by the data. Its tables and scenarios
        come from ``"two-way"`` where that suits, which is sampled when they are first asked for.
    prior
        ``"default"``, ``"paper"``, a `Prior`, or the path of a TOML file that holds one.
    chains, draws, warmup
        The number of chains, and for each the draws to keep and the initial sweeps to discard.
    thin
        The number of sweeps between draws. By default it starts at 1, and unconverged chains are
        continued with more thinning, within a budget that depends only on the problem's size.
        If `draws` and `warmup` are left too, a member of ``"auto"`` that only forecasts stops as
        soon as its chains agree on the forecasts.
    seed
        The random seed. The same seed, data and versions give the same draws.
    progress
        Whether to show a progress bar. By default there is one on a terminal or in a notebook.
    sweep
        A function that takes the model's named Gibbs blocks and returns the blocks to run.
    checkpoint
        A file in which to record progress. Repeating the call resumes from it.
    executor
        Where to do the units' own work in ``dlm`` and smoothing: any `concurrent.futures.Executor`,
        such as that of `studies.cluster`. The results are the same.

    Returns
    -------
    Fit
        The posterior draws, with methods for tables, forecasts and plots.

    Raises
    ------
    InputError
        If the data or the options are invalid. They are checked before sampling.

    Warns
    -----
    DataWarning
        Before sampling, if a few cells, units or periods are extreme outliers, or if the table
        seems to omit the rows in which the outcome was 0.
    ConvergenceWarning
        If chains disagree, effective draws are few, or there are more groups than memory allows.

    Examples
    --------
    >>> fit = bg.fit(formula, past, unit="firm", time="year", model="ti-hetero")
    >>> fit.groups().shape, len(fit.draws())
    ((11, 3), 4000)
    """
    check_executor(executor)
    chosen, stated = as_pool(model), as_prior(prior)
    plan = Plan(chains, draws, warmup, thin, seed, progress, sweep, checkpoint)
    panel = build_panel(formula, data, unit=unit, time=time, keep=columns_to_keep(chosen))
    refuse_unused(stated, chosen.models, has_regressors=bool(panel.terms))
    for note in early_notes(panel, chosen, stated, plan):
        warnings.warn(note, DataWarning, stacklevel=2)
    with spreading(executor):
        return _warn_if_unconverged(fit_panel(panel, chosen, stated, plan))


def _warn_if_unconverged(result: Fit) -> Fit:
    if result.warnings:
        warnings.warn(" ".join(result.warnings), ConvergenceWarning, stacklevel=3)
    return result


def columns_to_keep(model: Model | Pool) -> list[str]:
    """The columns that the model reads besides the formula's, such as known groups."""
    return [name for _, member in as_pool(model).candidates for name in label_columns(member)]


def early_notes(panel: Panel, model: Model | Pool, prior: Prior, plan: Plan) -> tuple[str, ...]:
    """Notes on outliers and absent rows, to show before sampling. Checks the outcome's kind."""
    first = recognise_outcome(panel, model, prior, plan.sweep)[0].models[0]
    check_outcomes(panel, first)
    return (*absent_row_notes(panel), *outlier_notes(panel, observation_model(first, panel.y)))


def fit_panel(panel: Panel, model: Model | Pool, prior: Prior, plan: Plan) -> Fit:
    """Fit a panel that is already built. Convergence warnings are stored, not emitted."""
    pool, notes = recognise_outcome(panel, model, prior, plan.sweep)
    # A user's sweep is written for the first member's blocks, so the tables stay with that.
    has_own_tables = pool.is_auto and not plan.sweep

    def fit_member(
        name: str, member: Model, selection: Selection, checkpoint: Checkpoint, brief: bool = False
    ) -> FittedModel:
        own = replace(plan, sweep=sweep_for(pool, member, plan.sweep), brief=brief)
        sampled = [NOT_EXACT] * (member.sampler == "printed")
        if own.sweep is not None:
            sampled.append(f"{name} was sampled with your own sweep, {_sweep_name(own.sweep)}.")
        selection = selection._replace(notes=(*selection.notes, *notes, *sampled))
        fitted = sample_model(name, Source(panel, member, prior, selection), own, checkpoint)
        return replace(fitted, recognised=bool(notes), automatic=bool(notes) or pool.chooses)

    estimates, weights, reasons = dict[str, FittedModel](), dict[str, float](), list[str]()
    if dlm := calendar_model(panel, pool, prior, plan.sweep):
        selection = complete_selection(panel, dlm, select(panel, dlm, is_automatic=True), plan)
        tried = fit_member("dlm", dlm, selection, Checkpoint(None, {}))
        choice = weigh_calendar(tried.posterior, selection.series(panel), dlm, pool.models[-1])
        reasons.append(choice.reason)
        if choice.weight:
            estimates["dlm"], weights["dlm"] = tried, choice.weight
    if rest := 1 - sum(weights.values()):
        # Each of these is checked before any is sampled.
        members = dict(pool.members)
        selections = {
            name: complete_selection(panel, members[name], one, plan)
            for name, one in selections_of(panel, pool).items()
        }
        checkpoint = Checkpoint(plan.checkpoint, _identity(panel, members, selections, prior, plan))
        shares = dict(zip(members, pool.weights, strict=True))
        if pool.chooses:
            shares, reason = choose_members(panel, pool, selections, prior, plan)
            reasons.append(reason)
        for name, share in shares.items():
            member, selection = members[name], selections[name]
            # The first member gives the tables if the two-way model cannot.
            brief = (
                has_own_tables
                and plan.has_default_length
                and bool(estimates or two_way_model(panel, member, prior, selection))
            )
            estimates[name] = fit_member(name, member, selection, checkpoint, brief)
            weights[name] = rest * share
    if reasons:
        chosen = " and ".join(f"{name} ({one:.0%})" for name, one in weights.items() if one)
        note = f"Forecasts come from {chosen}: {'; '.join(reasons)}."
        for name, one in estimates.items():
            selection = one.selection._replace(notes=(*one.selection.notes, note))
            estimates[name] = replace(one, selection=selection)
    inference = Inference(plan.thin, None, plan.progress) if has_own_tables else None
    return Fit(estimates, list(weights.values()), inference)


def sweep_for(pool: Pool, member: Model, sweep: Sweep | None) -> Sweep | None:
    """The user's sweep for a member, or None if it is the fallback that ``auto`` adds."""
    return None if pool.chooses and member.family_options.is_fallback else sweep


def _sweep_name(sweep: Sweep | None) -> str:
    return getattr(sweep, "__qualname__", type(sweep).__qualname__)


def selections_of(panel: Panel, model: Model | Pool) -> dict[str, Selection]:
    """The data that each member uses. ``auto`` omits a default regression that cannot be fitted."""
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
    """All that determines the draws, to match a checkpoint. A sweep is known only by its name."""
    tables = [
        table for one in selections.values() for table in (*one.grouping[:2], *one.grouping[4:])
    ]
    return {
        "the data or formula": (panel.y, panel.x, panel.steps, panel.season_length),
        "the model": list(members.items()),
        "the given groups": [table for table in tables if table is not None],
        "the prior": prior,
        "the sweep": _sweep_name(plan.sweep),
        "the version of bgre-jax": __version__,
        **{name: getattr(plan, name) for name in ("chains", "draws", "warmup", "thin", "seed")},
    }


_OWN_SAMPLER_NOTE = (
    "The draws are from your own sampler. Unlike bg.fit, NUTS seldom leaves the grouping that it "
    "starts in; and of variational draws, R-hat and effective sizes say nothing."
)
_FULL_SHARE = 0.05


def from_draws(setup: Setup, draws: Any, *, seed: int = 0) -> Fit:
    """Make a `Fit` from NumPyro's draws of `bgre_jax.models.numpyro_model`.

    That model marginalises the group labels, so they are drawn here given each draw's parameters.
    Sites of your own are kept, for the summary and for ArviZ, and any ``errors`` for forecasts.

    Parameters
    ----------
    setup
        The result of `bgre_jax.models.prepare` that the model was made from.
    draws
        A dict of arrays by site, deterministic sites included, with leading axes (chain, draw) or
        (draw,), as from ``mcmc.get_samples(group_by_chain=True)`` or ``guide.sample_posterior``.
        Or the ``MCMC`` object itself, whose divergences are then reported in `Fit.notes`.
    seed
        The random seed for the labels and for forecasts.

    Returns
    -------
    Fit
        A fit with the usual tables, forecasts and plots.

    Raises
    ------
    InputError
        If the draws lack a site, are not finite, or do not have this setup's shapes.

    Warns
    -----
    ConvergenceWarning
        If chains disagree, or effective draws are few.

    Examples
    --------
    After ``mcmc.run``, call ``bg.from_draws(setup, mcmc)``. Draws from the prior are quicker:

    >>> from numpyro.infer import Predictive
    >>> with jax.enable_x64(True):
    ...     sample = Predictive(bg.models.numpyro_model(setup, truncation=3), num_samples=20)
    ...     draws = jax.jit(sample)(jax.random.key(0))
    >>> len(bg.from_draws(setup, draws).draws())
    20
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
    target = _with_own_errors(setup) if ERROR_LOGS in draws else setup.target
    made = complete_draws(key_words(seed), draws, target)._replace(stats=stats)
    if ERROR_LOGS in draws and (np.abs(ErrorTable.of(made.states).mass - 1) > 0.02).any():
        raise InputError(
            "In some draws your errors are too narrow, too wide or too rough to tabulate. Give "
            "them a location near 0 and a scale near 1, since the model multiplies them by sigma."
        )
    density, own = density_of(target), made.own or {}
    structure, design, made = density.adopt(made._replace(own=None), setup.design)
    posterior = Posterior(structure, design, target.prior, setup.units, made)
    rows = family_of(source.model).parameters(posterior, source.regressors).draws
    if isinstance(density, RegressionDensity):  # Its model has the summary's rows as sites.
        stems = {name: re.sub(r"^(group|common)_| \(slope\)$", "", name) for name in own}
        own = {name: one for name, one in own.items() if not {name, stems[name]} & {*rows}}
    own = {name + " (own)" * (name in rows): one for name, one in own.items()}
    notes = *source.selection.notes, _OWN_SAMPLER_NOTE, *_sampler_notes(made, setup, [*own])
    n_chains, n_draws = made.states.clock.shape
    noted: Source = source._replace(selection=source.selection._replace(notes=notes))
    posterior = posterior._replace(draws=made._replace(own=(made.own or {}) | own))
    estimate = FittedModel(*noted, posterior, Settings(n_chains, n_draws, warmup=0), seed)
    return _warn_if_unconverged(Fit({model_name(source.model): estimate}))


def _with_own_errors(setup: Any) -> Any:
    """The target of a regression whose NumPyro model was given ``errors``."""
    from bgre_jax.models.numpyro_program import Rows  # NumPyro is slow to import.

    require_regression(setup.target, f"A model with the site {ERROR_LOGS!r}")
    rows = Rows.of(setup.target, setup.source.problem(keep_rows=True))
    return with_part(rows.target, TabulatedErrors())


def _sampler_notes(draws: Draws, setup: Setup, own: list[str]) -> list[str]:
    """Notes on a user's `own` sites, divergent transitions and a truncation that is reached."""
    notes, sizes = [], np.asarray(draws.states.sizes)
    if ERROR_LOGS in draws.states:
        notes.append("The errors have your own distribution, which sigma multiplies.")
    elif own:
        notes.append(
            f"Kept your own {listing(own)}. Forecasts and likelihoods use only the model's "
            "parameters and its own errors. To change those, give numpyro_model your errors."
        )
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


def combine(fits: Sequence[Fit] | Mapping[str, Fit], weights: Any = None) -> Fit:
    """Pool several fits of one outcome, to forecast with a weighted mixture of their forecasts.

    Parameters
    ----------
    fits
        A list of fits, or a dict that names them. They must have the same units and last period,
        but may differ in model, prior and regressors.
    weights
        By default equal. Otherwise a number for each fit, in order or by name; or ``"learned"``,
        which refits each model before each of the last two periods, finds the weights that forecast
        those periods best, and shrinks them towards equal weights.

    Returns
    -------
    Fit
        The pool. Its tables and plots are those of the first fit.

    Examples
    --------
    >>> bg.combine({"first": fit, "second": fit}, weights=[3, 1]).weights.to_dict()
    {'first': 0.75, 'second': 0.25}
    """
    named = _fits_by_name(fits)
    estimates, shares, owners = _flatten(named)
    _check_alike(estimates)
    if isinstance(weights, str) and weights == "learned":
        shares = learned_weights(estimates)
    else:
        shares = _stated_weights(weights, list(named))[owners] * shares
    return Fit(estimates, shares.tolist(), next(iter(named.values())).inference)


def _fits_by_name(fits: Any) -> dict[str, Fit]:
    values = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not (isinstance(values, Sequence) and values and all(isinstance(v, Fit) for v in values)):
        raise InputError("combine takes a list or a dict of results of bg.fit, with at least one.")
    if isinstance(fits, Mapping):
        return {str(name): one for name, one in fits.items()}
    named: dict[str, Fit] = {}
    for position, one in enumerate(fits, 1):
        name = one.weights.index[0] if len(one.weights) == 1 else "pool"
        named[f"{name} ({position})" if name in named else name] = one
    return named


def _flatten(named: dict[str, Fit]) -> tuple[dict[str, FittedModel], np.ndarray, np.ndarray]:
    """The single models in the fits, each one's weight within its fit, and that fit's position."""
    estimates, shares, owners = {}, [], []
    for position, (name, one) in enumerate(named.items()):
        for (member, estimate), share in zip(one.estimates.items(), one.weights, strict=True):
            estimates[name if len(one.weights) == 1 else f"{name}: {member}"] = estimate
            shares.append(share)
            owners.append(position)
    return estimates, np.array(shares), np.array(owners)


def _check_alike(estimates: dict[str, FittedModel]) -> None:
    first = next(iter(estimates.values())).panel
    for name, estimate in estimates.items():
        panel = estimate.panel
        differences = {
            "outcome": panel.outcome != first.outcome,
            "units": panel.unit_names != first.unit_names or not panel.units.equals(first.units),
            "periods": not panel.periods(panel.steps[-1] + np.arange(2)).equals(
                first.periods(first.steps[-1] + np.arange(2))
            ),
        }
        if differing := [what for what, differs in differences.items() if differs]:
            raise InputError(
                f"The fit {name!r} differs from the first in its {' and '.join(differing)}. "
                "Combine fits of one outcome, for the same units, up to the same period."
            )


def _stated_weights(weights: Any, names: list[str]) -> np.ndarray:
    if isinstance(weights, Mapping | pd.Series):
        if set(weights.keys()) != set(names):
            raise InputError(f"Give a weight for each of {listing(names)}, and for no other name.")
        weights = [weights[name] for name in names]
    return normalise_weights(weights, len(names))
