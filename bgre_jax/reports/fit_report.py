"""The report of a fit."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation.convergence import shortfalls
from bgre_jax.estimation.description import describe_fit, describe_prior
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.result import Fit
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.models.catalogue import DESCRIPTIONS
from bgre_jax.panel.messages import count
from bgre_jax.reports import canvas, page
from bgre_jax.reports.fit_plots import check_fit, plot_fit
from bgre_jax.reports.forecast_plots import check_forecast, n_rows_of, plot_forecast
from bgre_jax.reports.group_plots import group_titles, n_main_groups
from bgre_jax.reports.verdict import LIMITS, verdict

_MOST_GROUPS, _MOST_MEMBERS, _MOST_UNFOLDED, _MOST_FORECASTS = 40, 300, 200, 1000


class Roster(NamedTuple):
    """A group's members, each with its probability, and how many more it has."""

    title: str
    members: list[tuple[str, float]]
    n_hidden: int


def write_report(fit: Fit, path: page.Path, forecast: Forecast | None = None) -> None:
    """Write one HTML file that describes a fit, and needs no network.

    Parameters
    ----------
    fit
    path
        Ends in ``.html``. An existing file is replaced only once the new one is complete.
    forecast
        The forecast to show. By default it is one step ahead; if that needs regressors that are
        not known yet, the report says so.
    """
    check_fit(fit)
    if forecast is not None:
        check_forecast(forecast)
    page.check_path(path)
    facts, members = describe_fit(fit.estimate), fit.members
    is_pool = len(members) > 1
    model = f"a pool of {len(members)} models" if is_pool else f"model {facts['model']}"
    page.write_page(
        path,
        "fit.html",
        title=facts["formula"],
        subtitle=f"{facts['data']}; {model}",
        verdict=verdict(fit),
        limits=LIMITS,
        groups=_groups(fit),
        forecasts=_forecasts(fit, forecast),
        members=[_member(name, member) for name, member in members.items()],
        weights=page.table(fit.weights.reset_index()) if is_pool else None,
        notes=fit.notes,
    )


def _groups(fit: Fit) -> dict[str, Any]:
    summary, estimate = fit.group_summary(), fit.estimate
    n_shown = n_main_groups(summary["size"].to_numpy(), _MOST_GROUPS)
    descriptions = {"effects": "Each group's effect, with 95% intervals"}
    if np.ptp(estimate.labels, axis=0).any():
        descriptions["similarity"] = "The probability that two units share a group"
    if len(fit.n_groups()) > 1:
        descriptions["n_groups"] = "The posterior probability of each number of groups"
    return {
        "sentence": _describe_groups(fit),
        "paths": page.image(plot_fit(fit, "groups"), "The outcome over time, in each group"),
        "table": page.table(summary.head(n_shown).reset_index(allow_duplicates=True)),
        "n_hidden": len(summary) - n_shown,
        "rosters": _rosters(estimate, n_shown),
        "is_unfolded": len(estimate.posterior.units) <= _MOST_UNFOLDED,
        "images": [page.image(plot_fit(fit, kind), text) for kind, text in descriptions.items()],
    }


def _describe_groups(fit: Fit) -> str:
    found, counts = fit.estimate.partition, fit.estimate.parameters.draws["n_groups"]
    sizes = np.bincount(found.groups)
    n_alone = int((sizes == 1).sum())
    sentences = [f"The units form {count(len(sizes), 'group')}."]
    if 0 < n_alone < len(sizes):
        shared = count(len(sizes) - n_alone, "group")
        sentences = [f"The units form {shared}, beside {count(n_alone, 'lone unit')}."]
    if np.ptp(counts):
        low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
        span = low if low == high else f"{low} to {high}"
        sentences.append(f"The 95% interval for the number of groups, of any size, is {span}.")
    if found.probability.min() < 1:
        n_sure = int((found.probability >= 0.8).sum())
        sentences.append(
            f"Membership is at least 80% sure for {n_sure:,} of {count(len(found.groups), 'unit')}."
        )
    return " ".join(sentences)


def _rosters(estimate: Estimate, n_shown: int) -> list[Roster]:
    """A roster for each of the first groups, and one for all the rest."""
    found, titles = estimate.partition, group_titles(estimate, n_shown)
    rosters = []
    for position, title in enumerate(titles):
        members = np.flatnonzero(np.minimum(found.groups, n_shown) == position)
        surest = members[np.argsort(-found.probability[members], kind="stable")[:_MOST_MEMBERS]]
        names = canvas.names(estimate.panel.units[estimate.posterior.units[surest]])
        listed = list(zip(names, found.probability[surest], strict=True))
        rosters.append(Roster(title, listed, len(members) - len(surest)))
    return rosters


def _forecasts(fit: Fit, forecast: Forecast | None) -> dict[str, Any]:
    if forecast is None:
        try:
            forecast = fit.forecast()
        except InputError as refusal:
            return {"refusal": str(refusal)}
    n_rows, horizon = n_rows_of(forecast), len(forecast.subjects.steps)
    first = forecast.take(np.arange(min(n_rows, -(-_MOST_FORECASTS // horizon))))
    frame = first.to_frame().head(_MOST_FORECASTS)
    noun = "total" if forecast.subjects.summed else "unit"
    descriptions = {"fan": "Fan charts with the history", "density": "The predictive density"}
    return {
        "refusal": None,
        "sentence": f"Forecasts of {forecast.outcome} for {count(n_rows, noun)}, "
        f"{count(horizon, 'step')} ahead. In the table, lower and upper are the ends of the "
        f"shortest {100 * forecast.level:g}% interval.",
        "notes": (forecast if forecast.scale == "model" else first).notes,
        "images": [
            page.image(plot_forecast(forecast, k), text) for k, text in descriptions.items()
        ],
        "table": page.table(frame, len(forecast.unit_names) + len(forecast.time_names)),
        "n_hidden": n_rows * horizon - len(frame),
    }


def _member(name: str, fit: Fit) -> dict[str, Any]:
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
        "chains": page.image(
            plot_fit(fit, "convergence"), "Traces, running means and autocorrelations"
        ),
        "check": page.image(plot_fit(fit, "check"), "The data beside the model's replicates"),
        "facts": facts,
    }


def _diagnostics(fit: Fit) -> page.Table:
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
