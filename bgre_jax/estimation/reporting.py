"""From a fit of any family to the tables and arrays that `reports` draws."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bgre_jax._support.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.estimation import partition, tables
from bgre_jax.estimation.cautions.counts import explain_count
from bgre_jax.estimation.convergence import shortfalls
from bgre_jax.estimation.description import describe_fit, describe_prior
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.rows import fitted_rows
from bgre_jax.estimation.verdict import LIMITS, verdict
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.forecasting.mixture import shapes
from bgre_jax.forecasting.mixture.limited.components import latent_errors
from bgre_jax.models.catalogue import DESCRIPTIONS
from bgre_jax.panel.messages import count
from bgre_jax.reports import chain_plots, check_plots, fit_report, group_plots, page, results

_MOST_QUANTITIES, _CHECKED_DRAWS, _CHECKED_ROWS, _MOST_FORECASTS = 5, 100, 30_000, 1000


class _Fit(Protocol):
    """The public side of `Fit`, which imports this module."""

    @property
    def estimate(self) -> Estimate: ...
    @property
    def members(self) -> Mapping[str, "_Fit"]: ...
    @property
    def weights(self) -> pd.Series: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    def summary(self) -> pd.DataFrame: ...
    def groups(self) -> pd.DataFrame: ...
    def group_summary(self) -> pd.DataFrame: ...
    def effects(self) -> pd.DataFrame: ...
    def forecast(self) -> Forecast: ...
    def to_arviz(self) -> Any: ...


def _groups(fit: _Fit) -> group_plots.Groups:
    panel, found, table = fit.estimate.panel, fit.estimate.partition, fit.groups()
    units = panel.units.get_indexer(table.set_index(list(panel.unit_names)).index)
    names = pd.Index(table["group"].iloc[np.unique(found.groups, return_index=True)[1]])
    return group_plots.Groups(panel, units, found.groups, found.probability, names)


def _sigma(estimate: Estimate) -> pd.DataFrame:
    """Each group's error scale, with its interval. Only constant effects are drawn beside it."""
    return pd.DataFrame(tables.describe(tables.group_parameters(estimate)["sigma"], 0.95))


def _plot_chains(fit: _Fit) -> Figure:
    """The main quantities, any that fall short first."""
    draws, coefficients, *_ = parameters = fit.estimate.parameters
    missed = [one.name for one in shortfalls(parameters)]
    counts = ["n_groups"] if np.ptp(draws["n_groups"]) else []
    names = dict.fromkeys([*missed, *coefficients[:1], "sigma", *counts, *coefficients[1:]])
    chosen = [(name, draws[name]) for name in names if name in draws][:_MOST_QUANTITIES]
    return chain_plots.plot_chains(dict(chosen), fit.summary(), missed)


def _plot_check(fit: _Fit) -> Figure:
    """Replicate the fitted rows: of all units, or in a large panel of a random few."""
    estimate, units, parts = fit.estimate, _groups(fit).units, []
    rng, n_periods = np.random.default_rng(estimate.seed), len(fit.effects().index.unique(1))
    chosen = rng.permutation(units)[: max(_CHECKED_ROWS // n_periods, 1)]
    for rows in fitted_rows(estimate, estimate.posterior.draws.spaced(_CHECKED_DRAWS)):
        kept = np.isin(rows.units, chosen)
        location, scale, observed = rows.law.loc[kept], rows.law.scale[kept], rows.observed[kept]
        fresh = shapes.draw(rng, location.shape, *rows.law.error_shape)
        errors = (observed[:, None] - location) / scale
        replicas = location + scale * fresh
        if (link := rows.law.link) is not None:
            errors = latent_errors(rng, link, observed[:, None], location, scale)
            replicas = link.observe(replicas)
        mean = shapes.moments(*rows.law.error_shape)[0]
        keys = rows.units[kept], rows.steps[kept]
        parts.append((*keys, observed, replicas, errors - mean, fresh - mean))
    replicates = check_plots.Replicates(*map(np.concatenate, zip(*parts, strict=True)))
    is_regression = (estimate.model.family, estimate.model.outcome) == ("regression", "continuous")
    return check_plots.plot_check(
        estimate.panel, replicates, len(units), has_remedies=is_regression
    )


KINDS: dict[str, Callable[[_Fit], Figure]] = {
    "groups": lambda fit: group_plots.plot_groups(_groups(fit)),
    "effects": lambda fit: group_plots.plot_effects(
        _groups(fit), fit.effects(), lambda: _sigma(fit.estimate)
    ),
    "n_groups": lambda fit: group_plots.plot_n_groups(
        _groups(fit), fit.estimate.parameters.draws["n_groups"]
    ),
    "similarity": lambda fit: group_plots.plot_similarity(
        _groups(fit), lambda some: partition.similarity(fit.estimate.labels[:, some])
    ),
    "convergence": _plot_chains,
    "check": _plot_check,
}


def plot(fit: _Fit, kind: str) -> Figure:
    """See `Fit.plot`."""
    check_choice("kind", kind, KINDS)
    return KINDS[kind](fit)


def report(fit: _Fit, path: page.Path, forecast: Forecast | None) -> None:
    """See `Fit.report`."""
    if forecast is not None:
        results.checked("forecast", forecast)
    page.check_path(path)
    facts, members = describe_fit(fit.estimate), fit.members
    is_pool = len(members) > 1
    model = f"a pool of {len(members)} models" if is_pool else f"model {facts['model']}"
    page.write_page(
        path,
        "fit.html",
        title=facts["formula"],
        subtitle=f"{facts['data']}; {model}",
        verdict=verdict([member.estimate for member in members.values()], fit.warnings),
        limits=LIMITS,
        groups=_group_section(fit),
        forecasts=_forecasts(fit, forecast),
        members=[_member(name, member) for name, member in members.items()],
        weights=page.table(fit.weights.reset_index()) if is_pool else None,
        notes=fit.notes,
    )


def _group_section(fit: _Fit) -> dict[str, Any]:
    counts = fit.estimate.parameters.draws["n_groups"]
    descriptions = {"effects": "Each group's effect, with 95% intervals"}
    if np.ptp(fit.estimate.labels, axis=0).any():
        descriptions["similarity"] = "The probability that two units share a group"
    if np.ptp(counts):
        descriptions["n_groups"] = "The posterior probability of each number of groups"
    return fit_report.describe_groups(_groups(fit), fit.group_summary(), counts) | {
        "explanation": explain_count(fit.estimate),
        "paths": page.image(plot(fit, "groups"), "The outcome over time, in each group"),
        "images": [page.image(plot(fit, kind), text) for kind, text in descriptions.items()],
    }


def _forecasts(fit: _Fit, forecast: Forecast | None) -> dict[str, Any]:
    if forecast is None:
        try:
            forecast = fit.forecast()
        except InputError as refusal:
            return {"refusal": str(refusal)}
    n_rows, horizon = len(forecast.subjects.sizes), len(forecast.subjects.steps)
    first = forecast.take(np.arange(min(n_rows, -(-_MOST_FORECASTS // horizon))))
    frame = first.to_frame().head(_MOST_FORECASTS)
    rows = count(n_rows, forecast.subjects.noun)
    descriptions = {"fan": "Fan charts with the history", "density": "The predictive density"}
    return {
        "refusal": None,
        "sentence": f"Forecasts of {forecast.outcome} for {rows}, "
        f"{count(horizon, 'step')} ahead. In the table, lower and upper are the ends of the "
        f"shortest {100 * forecast.level:g}% interval.",
        "notes": (forecast if forecast.scale == "model" else first).notes,
        "images": [page.image(forecast.plot(kind), text) for kind, text in descriptions.items()],
        "table": page.table(frame, len(forecast.unit_names) + len(forecast.time_names)),
        "n_hidden": n_rows * horizon - len(frame),
    }


def _member(name: str, fit: _Fit) -> dict[str, Any]:
    estimate = fit.estimate
    facts = describe_fit(estimate)
    if facts["model"] in DESCRIPTIONS:
        facts["model"] += f". {DESCRIPTIONS[facts['model']]}"
    facts["warm-up"] = f"{estimate.settings.warmup:,} sweeps of each chain"
    facts |= {f"prior, {part}": text for part, text in describe_prior(estimate).items()}
    return {
        "name": name,
        "coefficients": page.table(fit.summary()[["mean", "sd", "lower", "upper"]].reset_index()),
        "diagnostics": _diagnostics(fit),
        "chains": page.image(_plot_chains(fit), "Traces, running means and autocorrelations"),
        "check": page.image(_plot_check(fit), "The data beside the model's replicates"),
        "facts": facts,
    }


def _diagnostics(fit: _Fit) -> page.Table:
    """ArviZ's table, with the values that miss a limit flagged."""
    draws, parameters = fit.to_arviz(), fit.estimate.parameters
    import arviz  # Only now, since `to_arviz` imports it without its announcements.

    with np.errstate(all="ignore"):
        found = arviz.summary(draws, kind="diagnostics", round_to="none")
    names, columns = list(parameters.draws), ["mcse_mean", "ess_bulk", "ess_tail", "r_hat"]
    frame = pd.DataFrame(found[columns].to_numpy(float), columns=columns)
    frame.insert(0, "parameter", names)
    flagged = {
        (names.index(one.name), frame.columns.get_loc(column))
        for one in shortfalls(parameters)
        for column, misses in (("r_hat", one.disagrees), ("ess_bulk", not one.ess >= one.limits[1]))
        if misses
    }
    return page.table(frame, flagged=flagged)
