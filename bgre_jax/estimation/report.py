"""Gathering what a fit's report says. It imports neither matplotlib nor ArviZ, which are slow to load."""

import operator
from collections.abc import Callable, Mapping, Sequence
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax._runtime.programs import on_cores
from bgre_jax.errors import InputError
from bgre_jax.estimation import profiles as fitted
from bgre_jax.estimation.convergence import (
    COEFFICIENT_LIMITS,
    COUNT_LIMITS,
    explain_count,
    shortfalls,
)
from bgre_jax.estimation.effects import long_run
from bgre_jax.estimation.estimate import FittedModel, named_columns
from bgre_jax.estimation.notes import describe_fit, describe_prior, season_notes, season_of
from bgre_jax.estimation.profiles import Fitted, profiles_of
from bgre_jax.estimation.tables import moves
from bgre_jax.families.base import HasRelations
from bgre_jax.forecasting.base import column_names
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.forecasting.report_data import brief
from bgre_jax.models.catalogue import DESCRIPTIONS, model_name
from bgre_jax.models.options import Model
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, quoted
from bgre_jax.reports import content, fit_page, page, wording
from bgre_jax.reports.content import disclosed_panel
from bgre_jax.reports.fit_page import Answer, directory

# --------------------------------------------------------------------------------------------------
# Whether a fit can be trusted, in plain words.


LIMITS = (
    f"A coefficient needs an R-hat of at most {COEFFICIENT_LIMITS[0]} and "
    f"{COEFFICIENT_LIMITS[1]} effective draws; a count of groups, or a coefficient beside "
    f"history terms, needs {COUNT_LIMITS[0]} and {COUNT_LIMITS[1]}."
)


class ConvergenceSummary(NamedTuple):
    """What a report says of the chains. `findings` is empty if all is well."""

    headline: str
    meaning: str
    findings: tuple[str, ...]
    advice: str


def verdict(fit: Fitted) -> ConvergenceSummary:
    """Judge the members of a fit."""
    estimates, warnings = [member.estimate for member in fit.members.values()], fit.warnings
    judgements = fit.judgements.values()
    if not warnings:
        well = _all_is_well(min(estimate.settings.chains for estimate in estimates))
        notes = [note for judgement in judgements for note in judgement.notes]
        return well._replace(meaning=" ".join([well.meaning, *notes[:1]]))
    missed = [
        (e, one) for e, judged in zip(estimates, judgements, strict=True) for one in judged.missed
    ]
    if not missed:
        return ConvergenceSummary(
            "The sampler ran out of room for groups",
            "The draws have fewer groups than the data call for, so the results are not exact.",
            warnings,
            "Change the prior or the model as above, and fit again.",
        )
    thin = 4 * max(estimate.posterior.draws.thin for estimate, _ in missed)
    draws = max(1000, *(estimate.settings.draws for estimate, _ in missed))
    advice = (
        f"Fit again with draws={draws} and thin={thin} (--draws {draws} --thin {thin}). That helps "
        "chains that are slow, but not ones that are stuck: see the traces below."
    )
    if any(one.disagrees for _, one in missed):
        meaning = (
            "Separate runs of the sampler gave different answers, so another seed may change the "
            "groups, coefficients and intervals below. Do not rely on them yet."
        )
        return ConvergenceSummary("The chains have not converged", meaning, warnings, advice)
    meaning = (
        "Nothing shows that the chains disagree, but they are too short to be sure of it. Read the "
        "results below as rough, above all the ends of intervals."
    )
    return ConvergenceSummary("The chains are too short", meaning, warnings, advice)


def _all_is_well(n_chains: int) -> ConvergenceSummary:
    check = "Whether the model suits the data is another matter: see the check below."
    if n_chains == 1:
        meaning = (
            "Its two halves agree and it gave enough effective draws. But one chain cannot show "
            "whether it is stuck in one of several groupings."
        )
        advice = f"Fit again with chains=4 to be sure. {check}"
        return ConvergenceSummary("The one chain has settled", meaning, (), advice)
    meaning = (
        f"All {n_chains} runs of the sampler agree, and gave enough effective draws, so another "
        "seed would give much the same coefficients and forecasts."
    )
    return ConvergenceSummary(
        "The chains converged", meaning, (), f"No more sampling is needed. {check}"
    )


# --------------------------------------------------------------------------------------------------
# Gathering what a fit's report says. It imports neither matplotlib nor ArviZ, which are slow.


_SCRIPTS = [f"fit/{name}.js" for name in ("numbers", "charts", "fans", "report")]
_CHECKED_ROWS, _MOST_GROUPS, _MOST_FINDINGS = 6000, 40, 30
_MOST_BREAKDOWNS, _MOST_VALUES, _MOST_LABELS = 3, 12, 6

_UNHEARD_OF = (
    "This change is far larger than any like it in the data. Unless you know why, check the model "
    "with a backtest before you rely on it."
)
_UNSHARED_SHOCKS = (
    "This model has no shock that units share, so its ranges for totals and averages are probably "
    "too narrow. Set period_effects='ar1' (--period-effects ar1), or use the model 'smoothing'."
)


def report(
    fit: Fitted,
    path: page.Path,
    forecast: Any,
    title: Any,
    by: Any,
    backtest: Any,
    average: Any,
    stock: Any,
    keep: Any,
) -> None:
    """See `Fit.report`."""
    page.check_path(path)
    check_title(title)
    for name, value in ("average", average), ("stock", stock):
        if not isinstance(value, bool | np.bool_ | None):
            raise InputError(f"{name}={quoted(value)} is not known. Give True, False or None.")
    estimate, panel, members = fit.estimate, fit.estimate.panel, fit.members
    named = [*named_columns(fit.estimates.values(), keep), *column_names(by)]
    record = None
    if backtest is not None:
        found = _checked("backtest", backtest).track_record(panel, model_name(fit.model))
        record = fit_page.track_record(found, content.name(panel))
    forecast, refusal = _chosen(fit, forecast)
    if forecast is None:  # Nothing is totalled, but a slip in `by` should not pass.
        for name in column_names(by):
            panel.latest(name)
    else:
        named += forecast.subjects.names
    halves: list[Callable[[], Any]] = [
        lambda: forecast and _answer(fit, forecast, by, named, average, stock),
        lambda: (fit.group_summary(), verdict(fit), [*starmap(_member, members.items())]),
    ]
    answer, (summary, judged, checked) = on_cores(operator.call, halves)
    profiles = profiles_of(fit, summary=summary, among=named)
    asked = [*column_names(keep), *column_names(by)]
    labels = _labels(forecast.subjects.panel if forecast else panel, asked, named)
    data = directory(profiles.groups, answer, forecast and forecast.skipped, labels)
    n_shown = profiles.groups.n_main(_MOST_GROUPS)
    page.write_page(
        path,
        "fit.html",
        _SCRIPTS,
        title=title or (answer.title if answer else f"Groups in {content.name(panel)}"),
        subtitle=_subtitle(estimate, members),
        verdict=judged,
        answer=answer,
        refusal=refusal,
        cautions=_cautions(fit, forecast, answer) if forecast and answer else [],
        record=record,
        data=data,
        unit_name=" or ".join(panel.unit_names),
        groups=fit_page.groups(profiles, estimate.parameters.draws["n_groups"]),
        findings=_findings(fit),
        group_table=page.table(summary.head(n_shown).reset_index(allow_duplicates=True)),
        n_hidden_groups=len(summary) - n_shown,
        count_note=explain_count(estimate),
        limits=LIMITS,
        members=checked,
        weights=page.table(fit.weights.reset_index()) if len(members) > 1 else None,
        notes=_notes(fit, forecast, named),
    )


def check_title(title: Any) -> None:
    """Refuse a title that is not some text."""
    if not (title is None or (isinstance(title, str) and title.strip())):
        raise InputError(f"title={quoted(title)} is not a title. Give some text, or leave it out.")


def _checked(name: str, result: Any) -> Any:
    """Refuse a result of another kind. A backtest's class lies above this package, so by name."""
    if name.title() not in (kinds := [kind.__name__ for kind in type(result).__mro__]):
        maker = {"forecast": "a fit's forecast()", "backtest": "bg.backtest"}[name]
        raise InputError(f"{name} must come from {maker}, not be a {kinds[0]}.")
    return result


def _chosen(fit: Fitted, forecast: Any) -> tuple[Forecast | None, str]:
    """The forecast in the outcome's own units, or why there is none."""
    if forecast is not None:
        return _checked("forecast", forecast).in_own_units(), ""
    try:
        return fit.forecast().in_own_units(), ""
    except InputError as refusal:
        return None, str(refusal)


def _answer(
    fit: Fitted, forecast: Forecast, by: Any, named: Sequence[str], average: Any, stock: Any
) -> Answer:
    names = column_names(by)
    breakdowns = _usual_breakdowns(forecast, named) if by is None else [names] * bool(names)
    panel = forecast.subjects.panel
    is_stock = content.is_stock(panel) if stock is None else stock
    report_data = brief(forecast, breakdowns, _season(fit, panel), is_stock)
    return Answer.of(report_data, False if names and average is None else average)


def _season(fit: Fitted, panel: Panel) -> int:
    """A model's stated season, the calendar's or the data's, if the data cover one cycle of it."""
    stated = max(one.estimate.model.season for one in fit.members.values())
    length = next((one for one in (stated, panel.season_length) if one > 1), 0) or season_of(panel)
    return length if length <= np.ptp(panel.steps) + 1 else 1


def _usual_breakdowns(forecast: Forecast, named: Sequence[str]) -> list[list[str]]:
    """The `named` labels that are text, and that divide the rows into a few totals."""
    subjects, sizes = forecast.subjects, {}
    labels = () if subjects.summed else subjects.panel.labels.select_dtypes(exclude="number")
    for name in (*subjects.names, *(label for label in labels if label in named)):
        try:
            _, owners = subjects.grouped([name])
        except InputError:  # It is named like an output.
            continue
        if 1 < (n_totals := owners.max() + 1) <= min(_MOST_VALUES, len(owners) / 2):
            sizes[name] = n_totals
    return [[name] for name in sorted(sizes, key=sizes.__getitem__)[:_MOST_BREAKDOWNS]]


def _labels(panel: Panel, asked: Sequence[str], named: Sequence[str]) -> pd.DataFrame:
    """What stands beside each unit: the columns `asked` for, and a few `named` ones of text."""
    texts = panel.labels.select_dtypes(exclude=["number", "datetime", "datetimetz"])
    shown = [name for name in asked if name in panel.labels or name in panel.records.columns]
    shown += [name for name in texts if name in named and name not in shown][:_MOST_LABELS]
    return pd.DataFrame({name: panel.latest(name)[0].array for name in shown}, panel.units)


def _notes(fit: Fitted, forecast: Forecast | None, named: Sequence[str]) -> list[str]:
    """Those of the fit and the forecast, but for any on a column that is not `named`."""
    hidden: set[str] = set()
    for panel in {one.panel for one in fit.estimates.values()}:
        hidden |= {*panel.notes} - {*disclosed_panel(panel, named).notes}
    notes = dict.fromkeys([*fit.notes, *(forecast.assumptions if forecast else ())])
    return [note for note in notes if note not in hidden]


def _subtitle(estimate: FittedModel, members: Mapping[str, Fitted]) -> str:
    panel, name = estimate.panel, next(iter(members))
    model = f"the model {name}" if name in DESCRIPTIONS else "a model of your own"
    return (
        f"{count(len(estimate.posterior.units), 'unit')} by {' and '.join(panel.unit_names)}, with "
        f"data for {wording.span(panel, panel.steps)}; "
        f"{f'a pool of {len(members)} models' if len(members) > 1 else model}"
    )


def _cautions(fit: Fitted, forecast: Forecast, answer: Answer) -> list[str]:
    """What would make the answer mislead."""
    weighed = {
        member.estimate: weight
        for member, weight in zip(fit.members.values(), fit.weights, strict=True)
        if weight
    }
    cautions = [_UNHEARD_OF] * answer.is_unheard_of
    if not forecast.subjects.is_difference:
        cautions += season_notes(list(weighed))
        unshared = sum(weight for one, weight in weighed.items() if _shares_no_shock(one.model))
        cautions += [_UNSHARED_SHOCKS] * bool(unshared > 0.9 and len(forecast.subjects.units) > 1)
    n_units, n_all = len(forecast.subjects.units), len(forecast.subjects.panel.units)
    if n_units + (n_skipped := len(forecast.skipped)) < n_all:
        cautions.append(f"These figures are for a selection of {n_units:,} of the {n_all:,} units.")
    elif n_skipped:
        cautions.append(
            f"These figures leave out {count(n_skipped, 'unit')} with no forecast. Each is listed "
            "under Units, with the reason."
        )
    return cautions


def _findings(fit: Fitted) -> dict[str, page.Table]:
    """The tables, by their headings, that only some models have."""
    estimate, tables = fit.estimate, {}
    if isinstance(estimate.family, HasRelations) and estimate.regressors:
        table = long_run(estimate, 0.95)[["group", "term", "relation", "median", "lower", "upper"]]
        heading = "Long-run effects with 95% intervals, where a relation is more likely than not"
        tables[heading] = page.table(table.head(_MOST_FINDINGS), n_keys=2)
    if estimate.label_chains:
        table = moves(estimate).drop(columns="probability_then")
        surest = table.nlargest(_MOST_FINDINGS, "probability").sort_index()
        heading = f"Changes of group: the {len(surest)} surest of {len(table):,}"
        tables[heading] = page.table(surest, n_keys=surest.shape[1] - 1)
    return {heading: table for heading, table in tables.items() if table.rows}


def _shares_no_shock(model: Model) -> bool:
    return (
        model.takes("period_effects") and not model.period_effects and model.effects == "constant"
    )


def _member(name: str, fit: Fitted) -> dict[str, Any]:
    estimate, panel = fit.estimate, fit.estimate.panel
    facts = describe_fit(estimate)
    if facts["model"] in DESCRIPTIONS:
        facts["model"] += f". {DESCRIPTIONS[facts['model']]}"
    facts["warm-up"] = f"{estimate.settings.warmup:,} sweeps of each chain"
    facts |= {f"prior, {part}": text for part, text in describe_prior(estimate).items()}
    rows = fitted.replicates(estimate, _CHECKED_ROWS)
    found = content.compare(panel, rows, has_remedies=fitted.has_remedies(estimate.model))
    return {
        "name": name,
        "coefficients": _coefficients(fit.summary().reset_index(), estimate),
        "traces": fit_page.traces(*fitted.main_chains(estimate)),
        "checks": fit_page.predictive_checks(panel, found),
        "check_note": content.explain(rows, len(estimate.posterior.units)),
        "facts": facts,
    }


def _coefficients(table: pd.DataFrame, estimate: FittedModel) -> page.Table:
    """The summary, with the values that miss a limit flagged."""
    names = table["parameter"].tolist()
    flagged = {
        (names.index(one.name), table.columns.get_loc(column))
        for one in shortfalls(estimate.parameters)
        for column, misses in (("r_hat", one.disagrees), ("ess_bulk", not one.ess >= one.limits[1]))
        if misses
    }
    return page.table(table, flagged=flagged)
