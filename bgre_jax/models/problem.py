"""From a panel's numbers, a model and a prior to the posterior that samplers take."""

from typing import Any, NamedTuple

import numpy as np

from bgre_jax._compiled.padding import pad_to, padded_size
from bgre_jax._support.memory import require_memory
from bgre_jax.errors import InputError
from bgre_jax.models.design import Design, Term, choose_terms, mean_of, stack_terms
from bgre_jax.models.effects import fixed_effects, fixes_effects
from bgre_jax.models.guide import make_guide, pad_guide
from bgre_jax.models.hyperpriors import Scales, build_hyperprior
from bgre_jax.models.options import Model
from bgre_jax.models.past import Past
from bgre_jax.models.prior import Prior, in_force
from bgre_jax.models.series import (
    Series,
    find_season,
    find_strata,
    outcome_scale,
    root_mean_square,
    run_through,
    variance_floor,
)
from bgre_jax.models.state import Data, Structure, Target
from bgre_jax.models.tiles import padded_units

_PATHS = {"constant": None, "varying": "independent", "random-walk": "random-walk"}


class Problem(NamedTuple):
    """A posterior, and what ties it to the panel.

    Attributes
    ----------
    target
    design
    units : (n,)
        The positions in the panel of the target's units: those with a usable row.
    """

    target: Target
    design: Design
    units: np.ndarray


def build_problem(
    series: Series,
    model: Model,
    prior: Prior,
    *,
    known: np.ndarray | None = None,
    membership: np.ndarray | None = None,
    stratify: bool = True,
) -> Problem:
    """Set up a model's posterior. A row is used if its outcome, lags and regressors are known.

    Parameters
    ----------
    series, model, prior
    known : (N,)
        Labels from 0, for a model whose groups are known or come from k-means.
    membership : (N, P)
        The probabilities of a model's named groups. Rows sum to 1, or are 0 for an unlisted unit.
    stratify
        Whether the default prior may keep apart units whose first outcomes are far apart.
    """
    prior, past = in_force(prior), _past(series, model)
    n_columns = max(span.stop for span in past.layout().values())
    require_memory(
        8 * 6 * series.y.size * (n_columns + 1),
        f"A fit of {len(series.y):,} units, {len(series.steps):,} periods and {n_columns} columns",
        "Use fewer periods, lags or regressors.",
    )
    centred, scale = not fixes_effects(prior), outcome_scale(series)
    location = float(np.nanmean(series.y)) if centred else 0.0
    raw, _ = run_through(series, past, location, scale)
    outcome = (series.y.T - location) / scale
    rows = usable_rows(raw, outcome, past)
    periods, units = np.flatnonzero(rows.any(1)), np.flatnonzero(rows.any(0))
    if len(units) < 2:
        raise InputError(
            f"Fewer than two units have an outcome with {model.lags} lag(s) and all regressors. "
            "Use fewer lags or regressors, or a longer panel."
        )
    raw, outcome, rows = (_select(values, periods, units) for values in (raw, outcome, rows))

    terms = choose_terms(model, past, raw, rows, centred=centred)
    basic = raw[1 : past.layout()["regressors"].stop]
    effects, centre = None, mean_of(outcome, rows, by_period=model.effects == "varying")
    if not centred:
        effects = fixed_effects(model, prior, outcome, basic, rows, scale)
        centre = np.broadcast_to(effects.mean, centre.shape)
        loadings = [Term("loading", 0, 1 - loading) for loading in effects.loadings]
        terms["grouped"][:1] = loadings or terms["grouped"][:1]
    columns = {scope: stack_terms(chosen, len(periods)) for scope, chosen in terms.items()}
    design = Design(
        past, np.array(location), np.array(scale), centre, series.steps[periods], **columns
    )

    structure = structure_of(model)
    data = make_data(design, structure, raw, outcome, rows, np.arange(len(periods)))
    guide = make_guide(outcome, basic, rows, by_period=structure.path is not None)
    keeps_apart = stratify and centred and model.partition == "dp" and model.lags > 0
    strata = find_strata(series.of_units(units), scale) if keeps_apart else None
    if model.partition == "none":
        known = np.zeros(len(series.y), int)
    size = (len(data.active),)
    data = data._replace(
        membership=None if membership is None else pad_to(membership[units].T, size),
        known=None if known is None else pad_to(known[units].astype(np.int32), size),
        strata=None if strata is None else pad_to(strata, size),
        guide=pad_guide(guide, data, structure),
    )

    means = (guide.count * guide.mean).sum(0) / guide.count.sum(0)
    by_stratum = [0.0] if strata is None else np.bincount(strata, means) / np.bincount(strata)
    scales = Scales(
        outcome=scale,
        levels=max(root_mean_square(outcome[rows] - outcome[rows].mean()), 1.0),
        effects=float(means.var()),
        strata=float(np.var(by_stratum)),
        floor=variance_floor(series, scale),
        n_units=len(units),
    )
    n_named = _n_named(model, known, membership)
    hyperprior = build_hyperprior(model, prior, terms, scales, effects, data.gaps, n_named)
    return Problem(Target(structure, data, hyperprior), design, units)


def structure_of(model: Model) -> Structure:
    """The choices of a model that change a compiled program."""
    options: dict[str, Any] = {
        "partition": model.partition if model.partition in ("dp", "finite", "table") else "known",
        "path": _PATHS[model.effects],
    }
    return Structure(
        ordered=model.sampler == "ordered",
        variance=model.variance,
        errors=model.errors,
        shocks=model.period_effects is not None,
        **options,
    )


def usable_rows(raw: np.ndarray, outcome: np.ndarray, past: Past) -> np.ndarray:
    """(T, N) The rows whose outcome, lags and regressors are all known."""
    return ~np.isnan(outcome) & ~np.isnan(raw[: past.layout()["regressors"].stop]).any(0)


def make_data(
    design: Design,
    structure: Structure,
    raw: np.ndarray,
    outcome: np.ndarray,
    rows: np.ndarray,
    periods: np.ndarray,
) -> Data:
    """Standardise and pad the rows of some units. `periods` gives each row's fitted period."""
    n_periods, n_units = rows.shape
    scopes = design.unit, design.grouped, design.common, design.volatility
    parts = [scope.of(raw, periods) for scope in scopes]
    columns = np.concatenate([*parts, (outcome - design.centre[periods, None])[None]])
    columns[:, ~rows] = 0.0
    weight, gaps = rows.astype(float), np.diff(design.steps[periods], prepend=design.steps[0] - 1)
    n_rows = padded_size(n_periods, 2, per_doubling=4 if n_units < 1000 else 16)

    is_plain = structure.path is None and structure.errors == "normal" and not structure.shocks
    if is_plain and not len(design.volatility.source) and len(columns) < n_rows:
        columns = np.transpose(np.linalg.qr(columns.T, mode="r"))
        weight, gaps = np.ones(columns.shape[1:]), np.ones(columns.shape[1], int)
        n_rows = len(columns)
    shape = n_rows, padded_units(n_rows, n_units)
    edges = np.cumsum([len(part) for part in parts])
    unit, grouped, common, volatility, response = np.split(pad_to(columns, shape), edges)
    arrays: dict[str, Any] = {
        "outcome": response[0],
        "grouped": grouped,
        "common": common,
        "unit": unit,
        "volatility": volatility,
        "weight": pad_to(weight, shape),
        "n_rows": pad_to(rows.sum(0).astype(float), shape[1:]),
        "active": np.arange(shape[1]) < n_units,
        "gaps": pad_to(gaps.astype(np.int32), shape[:1]),
        **dict.fromkeys(["membership", "known", "strata", "guide"]),
    }
    return Data(**arrays)


def _past(series: Series, model: Model) -> Past:
    return Past(
        lags=model.lags,
        n_regressors=series.x.shape[2],
        initial=model.initial,
        history=model.history,
        volatility=model.volatility,
        season=find_season(series) if model.season is True else int(model.season),
    )


def _n_named(model: Model, known: np.ndarray | None, membership: np.ndarray | None) -> int:
    if model.partition in ("dp", "finite"):
        return model.groups if model.partition == "finite" else 0
    if model.partition == "table" and membership is not None:
        return membership.shape[1]
    if model.partition != "table" and known is not None:
        return int(known.max()) + 1
    raise ValueError(f"A model with {model.partition!r} groups needs `known` or `membership`.")


def _select(values: np.ndarray, periods: np.ndarray, units: np.ndarray) -> np.ndarray:
    values = values[..., periods, :]
    return values if len(units) == values.shape[-1] else values[..., units]
