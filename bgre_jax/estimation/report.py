"""The figures and the HTML report of a fit: `Fit.plot` and `Fit.report`.

This module gathers the numbers and the wording, and `bgre_jax.reports` draws them. Only `plot`
imports matplotlib, which is slow to load: the report's charts are drawn by the browser.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_choice
from bgre_jax._runtime.programs import on_cores
from bgre_jax.errors import InputError
from bgre_jax.estimation import grouping, tables
from bgre_jax.estimation.convergence import (
    COEFFICIENT_LIMITS,
    COUNT_LIMITS,
    Assessment,
    Shortfall,
    explain_count,
    shortfalls,
)
from bgre_jax.estimation.effects import long_run, overall
from bgre_jax.estimation.estimate import FittedModel, named_columns
from bgre_jax.estimation.notes import describe_fit, describe_prior, season_notes, season_of
from bgre_jax.estimation.profiles import groups_of, profiles_of
from bgre_jax.families.base import HasComponents, HasRelations
from bgre_jax.forecasting.base import CHUNK, column_names
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.forecasting.marginals import Subjects
from bgre_jax.forecasting.mixture import components
from bgre_jax.forecasting.mixture.limited import latent_errors, outcomes
from bgre_jax.forecasting.report_data import brief
from bgre_jax.models.catalogue import DESCRIPTIONS, Pool, model_name
from bgre_jax.models.options import Model
from bgre_jax.panel import Panel
from bgre_jax.panel.forecast_inputs import look_ahead, without_dormant_plans
from bgre_jax.panel.messages import count, joined, quoted
from bgre_jax.reports import content, fit_page, page, wording
from bgre_jax.reports.content import Replicates, disclosed_panel
from bgre_jax.reports.fit_page import Answer, directory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fitted(Protocol):
    """What the plots and the report need of `Fit`. Importing it here would be circular."""

    @property
    def estimate(self) -> FittedModel: ...
    @property
    def estimates(self) -> Mapping[str, FittedModel]: ...
    @property
    def sampled(self) -> Mapping[str, FittedModel]: ...
    @property
    def inference(self) -> object: ...
    @property
    def model(self) -> Model | Pool: ...
    @property
    def weights(self) -> pd.Series: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def judgements(self) -> Mapping[str, Assessment]: ...
    def forecast(self) -> Forecast: ...
    def components(self) -> pd.DataFrame: ...


# The convergence summary


LIMITS = (
    f"A coefficient needs an R-hat of at most {COEFFICIENT_LIMITS[0]} and "
    f"{COEFFICIENT_LIMITS[1]} effective draws; any other parameter, or a coefficient beside "
    f"history terms, needs {COUNT_LIMITS[0]} and {COUNT_LIMITS[1]}."
)
_MOST_DOUBTS = 6
_SEE_CHECK = "Whether the model suits the data is another matter: see the check below."


class ConvergenceSummary(NamedTuple):
    """A report's statement on convergence. `findings` has the warnings, if there are any.

    `doubts` names the parameters that miss their limits but do not decide the fit's verdict.
    """

    headline: str
    meaning: str
    findings: tuple[str, ...]
    advice: str
    doubts: str = ""


def convergence_summary(fit: Fitted) -> ConvergenceSummary:
    """Say in plain words whether all members of a fit converged, and what to do if not."""
    summary = _verdict(fit)
    tabled = {name: one for name, one in fit.sampled.items() if _is_tabled(fit, one)}
    missed = [
        f"{f'{name}: ' * (len(tabled) > 1)}{one.name} "
        + (f"(R-hat {one.r_hat:.2f})" if one.disagrees else f"({one.ess:.0f} effective draws)")
        for name, estimate in tabled.items()
        for one in _other_shortfalls(estimate)
    ]
    if not missed:
        return summary
    doubts = (
        f"Do not quote {joined(missed[:_MOST_DOUBTS], len(missed))}: the chains disagree on "
        f"{'them' if missed[1:] else 'it'}, or are too short."
    )
    if summary.findings:
        return summary._replace(doubts=doubts)
    return summary._replace(
        headline=f"{summary.headline}, but not in every parameter",
        meaning=" ".join(["The coefficients meet their limits.", *_excuses(fit)]),
        advice=f"Fit again with a larger thin (--thin) to settle the rest. {_SEE_CHECK}",
        doubts=doubts,
    )


def _excuses(fit: Fitted) -> list[str]:
    """The first note, if any, on a count of groups that misses its limits without harm."""
    return [note for judgement in fit.judgements.values() for note in judgement.notes][:1]


def _is_tabled(fit: Fitted, estimate: FittedModel) -> bool:
    """Whether the report has a model's coefficients, or the model only forecasts."""
    return fit.inference is None or estimate is fit.estimate


def _other_shortfalls(estimate: FittedModel) -> list[Shortfall]:
    """The rows of the summary that miss the looser limits, beyond those of `shortfalls`."""
    if estimate.parameters.approximate:
        return []
    table = tables.summary(estimate, 0.95)
    table = table.drop([one.name for one in shortfalls(estimate.parameters)])
    rows = table.sort_values("r_hat", ascending=False)[["r_hat", "ess_bulk"]].itertuples()
    found = (Shortfall(name, r_hat, ess, COUNT_LIMITS) for name, r_hat, ess in rows)
    return [one for one in found if one.disagrees or one.ess < COUNT_LIMITS[1]]


def _verdict(fit: Fitted) -> ConvergenceSummary:
    estimates, warnings = list(fit.sampled.values()), fit.warnings
    judgements = fit.judgements.values()
    if all(estimate.parameters.approximate for estimate in estimates):
        meaning = "The posterior is a variational approximation, which is too sure of the groups."
        return ConvergenceSummary("No sampling was needed", meaning, (), _SEE_CHECK)
    if not warnings:
        summary = _converged_summary(min(estimate.settings.chains for estimate in estimates))
        return summary._replace(meaning=" ".join([summary.meaning, *_excuses(fit)]))
    missed = [(e, one) for e, own in zip(estimates, judgements, strict=True) for one in own.missed]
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


def _converged_summary(n_chains: int) -> ConvergenceSummary:
    if n_chains == 1:
        meaning = (
            "Its two halves agree and it gave enough effective draws. But one chain cannot show "
            "whether it is stuck in one of several groupings."
        )
        advice = f"Fit again with chains=4 to be sure. {_SEE_CHECK}"
        return ConvergenceSummary("The one chain has converged", meaning, (), advice)
    meaning = (
        f"All {n_chains} runs of the sampler agree, and gave enough effective draws, so another "
        "seed would give much the same coefficients and forecasts."
    )
    advice = f"No more sampling is needed. {_SEE_CHECK}"
    return ConvergenceSummary("The chains converged", meaning, (), advice)


# The HTML report

_SCRIPTS = [f"fit/{name}.js" for name in ("numbers", "charts", "fans", "units", "report")]
_CHECKED_ROWS, _MOST_GROUPS, _MOST_FINDINGS = 6000, 40, 30
_MOST_BREAKDOWNS, _MOST_VALUES, _MOST_LABELS = 3, 12, 6

_UNPRECEDENTED = (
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
    """Write the HTML report. See `Fit.report`."""
    page.check_path(path)
    check_title(title)
    for name, value in ("average", average), ("stock", stock):
        if not isinstance(value, bool | np.bool_ | None):
            raise InputError(f"{name}={quoted(value)} is not known. Give True, False or None.")
    estimate, panel = fit.estimate, fit.estimate.panel
    named = [*named_columns(fit.estimates.values(), keep), *column_names(by)]
    tested = None
    if backtest is not None:
        tested = _require_type("backtest", backtest).track_record(panel, model_name(fit.model))
    forecast, refusal = _forecast_to_show(fit, forecast)
    if forecast is None:  # Nothing is totalled, but a mistake in `by` is still an error.
        for name in column_names(by):
            panel.latest(name)
    else:
        named += forecast.subjects.names
    tasks: list[Callable[[], Any]] = [
        lambda: forecast and _answer(fit, forecast, by, named, average, stock),
        lambda: (
            tables.group_summary(estimate),
            convergence_summary(fit),
            [_member_diagnostics(fit, *member) for member in fit.sampled.items()],
        ),
    ]
    answer, (summary, convergence, checked) = on_cores(operator.call, tasks)
    profiles = profiles_of(estimate, summary=summary, among=named)
    asked = [*column_names(keep), *column_names(by)]
    labels = _labels(forecast.subjects.panel if forecast else panel, asked, named)
    moves = tables.moves(estimate) if estimate.label_chains else None
    data = directory(profiles.groups, answer, forecast and forecast.skipped, labels, moves)
    n_shown = profiles.groups.n_main(_MOST_GROUPS)
    page.write_page(
        path,
        "fit.html",
        _SCRIPTS,
        title=title or (answer.title if answer else f"Groups in {content.name(panel)}"),
        subtitle=_subtitle(fit.estimates),
        convergence=convergence,
        answer=answer,
        refusal=refusal,
        forecast_warnings=_forecast_warnings(fit, forecast, answer) if forecast and answer else [],
        record=tested and fit_page.track_record(tested, panel, answer),
        data=data,
        unit_name=" or ".join(panel.unit_names),
        groups=fit_page.groups(profiles, estimate.parameters.draws["n_groups"]),
        moves="" if moves is None else _describe_moves(estimate, moves),
        findings=_special_tables(estimate, moves),
        group_table=page.table(summary.head(n_shown).reset_index(allow_duplicates=True)),
        n_hidden_groups=len(summary) - n_shown,
        count_note=explain_count(estimate),
        limits=LIMITS,
        effects=_effects_table(estimate),
        members=checked,
        weights=page.table(fit.weights.reset_index()) if len(fit.weights) > 1 else None,
        notes=_notes(fit, forecast, named),
    )


def check_title(title: Any) -> None:
    """Refuse a title that is neither None nor a non-empty string."""
    if not (title is None or (isinstance(title, str) and title.strip())):
        raise InputError(f"title={quoted(title)} is not a title. Give some text, or leave it out.")


def _require_type(name: str, result: Any) -> Any:
    """Check for a `Forecast` or a `Backtest`, by name, as `studies` cannot be imported here."""
    if name.title() not in (kinds := [kind.__name__ for kind in type(result).__mro__]):
        maker = {"forecast": "a fit's forecast()", "backtest": "bg.backtest"}[name]
        raise InputError(f"{name} must come from {maker}, not be a {kinds[0]}.")
    return result


def _forecast_to_show(fit: Fitted, forecast: Any) -> tuple[Forecast | None, str]:
    """The given or default forecast on the original scale, or else None and the reason."""
    if forecast is not None:
        _require_type("forecast", forecast).subjects.require_common_steps("A report")
        return forecast.in_own_units(), ""
    try:
        return fit.forecast().in_own_units(), ""
    except InputError as refusal:
        return None, str(refusal)


def _answer(
    fit: Fitted, forecast: Forecast, by: Any, named: Sequence[str], average: Any, stock: Any
) -> Answer:
    """The forecast's totals or averages, overall and broken down by the columns in `by`."""
    names = column_names(by)
    breakdowns = _usual_breakdowns(forecast, named) if by is None else [names] * bool(names)
    panel = forecast.subjects.panel
    is_stock = content.is_stock(panel) if stock is None else stock
    split = functools.partial(_component_sums, fit, forecast.subjects)
    report_data = brief(forecast, breakdowns, _season(fit, panel), is_stock, split)
    return Answer.of(report_data, False if names and average is None else average)


def _season(fit: Fitted, panel: Panel) -> int:
    """The season's length: the model's, else the calendar's or the data's. 1 without a cycle.

    Within a day it is a week where the data allow, so that weekdays are compared with their like.
    """
    stated = max(np.min(one.model.season) for one in fit.estimates.values())
    length = next((one for one in (stated, panel.season_length) if one > 1), 0) or season_of(panel)
    week = wording.intraday_week(panel) * (length == panel.season_length)
    return next(one for one in (week, length, 1) if 0 < one <= np.ptp(panel.steps) + 1)


def _component_sums(fit: Fitted, subjects: Subjects, *spans: np.ndarray) -> dict[str, np.ndarray]:
    """Each of `Fit.components` for a forecast's units, summed over each of the `spans` of steps.

    A logarithm is undone by sharing the distance from the level among the others, in proportion.
    """
    panel = subjects.panel
    able = (one for one in _weighted(fit) if isinstance(one.family, HasComponents))
    estimate: Any = next(able, None)
    if estimate is None or estimate.panel.formula != panel.formula:
        return {}
    columns, horizon = estimate.selection.columns, len(subjects.steps)
    inputs = look_ahead(panel, lags=0, columns=columns, horizon=horizon, fills=True)
    inputs = replace(inputs, fitted=estimate.panel.locate_units(panel.units))
    origins = estimate.origins(without_dormant_plans(inputs, columns))
    _, ours, rows = np.intersect1d(subjects.units, inputs.units, return_indices=True)
    has_past = ~np.isnan(panel.y[inputs.units[rows]]).all(1)
    ours, rows = ours[has_past], rows[has_past]
    size, sums = max(CHUNK // (len(panel.steps) + horizon), 1), dict[str, np.ndarray]()
    for start in range(0, len(rows), size):
        batch = slice(start, start + size)
        steps, parts = estimate.family.components(
            estimate.posterior, origins, rows[batch], estimate.regressors
        )
        del parts["observed"]
        expected, level = parts.pop("expected"), parts["level"]
        rise = expected - level + 1e-9
        stretch = (content.undone(panel, level + rise) - content.undone(panel, level)) / rise
        stretch = stretch if panel.transform in ("log", "log1p") else 1.0
        for name, part in parts.items():
            values = content.undone(panel, level) if name == "level" else stretch * part
            found = sums.setdefault(name, np.zeros((len(subjects.units), len(spans))))
            found[ours[batch]] = np.transpose([values[:, np.isin(steps, s)].sum(1) for s in spans])
    return sums


def _weighted(fit: Fitted) -> dict[FittedModel, float]:
    """The members that have a weight in the forecasts, with that weight."""
    return {one: w for one, w in zip(fit.estimates.values(), fit.weights, strict=True) if w}


def _usual_breakdowns(forecast: Forecast, named: Sequence[str]) -> list[list[str]]:
    """The default for `by`: `named` text columns that divide the units into a few sets."""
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
    """The columns shown beside each unit: those `asked` for, and a few `named` text columns."""
    texts = panel.labels.select_dtypes(exclude=["number", "datetime", "datetimetz"])
    shown = [name for name in asked if name in panel.labels or name in panel.records.columns]
    shown += [name for name in texts if name in named and name not in shown][:_MOST_LABELS]
    return pd.DataFrame({name: panel.latest(name)[0].array for name in shown}, panel.units)


def _notes(fit: Fitted, forecast: Forecast | None, named: Sequence[str]) -> list[str]:
    """The fit's and the forecast's notes, except those about columns that are not `named`."""
    hidden: set[str] = set()
    for panel in {one.panel for one in fit.estimates.values()}:
        hidden |= {*panel.notes} - {*disclosed_panel(panel, named).notes}
    notes = dict.fromkeys([*fit.notes, *(forecast.assumptions if forecast else ())])
    return [note for note in notes if note not in hidden]


def _subtitle(members: Mapping[str, FittedModel]) -> str:
    name, estimate = next(iter(members.items()))
    panel = estimate.panel
    model = f"the model {name}" if name in DESCRIPTIONS else "a model of your own"
    return (
        f"{count(len(estimate.posterior.units), 'unit')} by {' and '.join(panel.unit_names)}, with "
        f"data for {wording.span(panel, panel.steps)}; "
        f"{f'a pool of {len(members)} models' if len(members) > 1 else model}"
    )


def _forecast_warnings(fit: Fitted, forecast: Forecast, answer: Answer) -> list[str]:
    """Warnings on what could make the forecast's totals misleading."""
    weighted = _weighted(fit)
    found = [_UNPRECEDENTED] * answer.is_unheard_of
    if not forecast.subjects.is_difference:
        found += season_notes(list(weighted))
        unshared = sum(weight for one, weight in weighted.items() if _shares_no_shock(one.model))
        found += [_UNSHARED_SHOCKS] * bool(unshared > 0.9 and len(forecast.subjects.units) > 1)
    n_units, n_all = len(forecast.subjects.units), len(forecast.subjects.panel.units)
    if n_units + (n_skipped := len(forecast.skipped)) < n_all:
        found.append(f"These figures are for a selection of {n_units:,} of the {n_all:,} units.")
    elif n_skipped:
        found.append(
            f"These figures leave out {count(n_skipped, 'unit')} with no forecast. Each is listed "
            "under Units, with the reason."
        )
    return found


def _describe_moves(estimate: FittedModel, moves: pd.DataFrame) -> str:
    """A sentence on the changes of group, for a model that allows them."""
    if moves.empty:
        return "This model lets units change group, and finds that none did."
    n_units = len(moves.drop_duplicates(list(estimate.panel.unit_names)))
    return (
        f"This model lets units change group, and finds {count(len(moves), 'move')} by "
        f"{count(n_units, 'unit')}. Each unit is counted in its latest group."
    )


def _special_tables(estimate: FittedModel, moves: pd.DataFrame | None) -> dict[str, page.Table]:
    """Tables of long-run relations and of changes of group, by heading, if the model has them."""
    found = {}
    if isinstance(estimate.family, HasRelations) and estimate.regressors:
        table = long_run(estimate, 0.95)[["group", "term", "relation", "median", "lower", "upper"]]
        heading = "Long-run effects with 95% intervals, where a relation is more likely than not"
        found[heading] = page.table(table.head(_MOST_FINDINGS), n_keys=2)
    if moves is not None:
        table = moves.drop(columns="probability_then")
        surest = table.nlargest(_MOST_FINDINGS, "probability").sort_index()
        heading = f"Changes of group: the {len(surest)} surest of {len(table):,}"
        found[heading] = page.table(surest, n_keys=surest.shape[1] - 1)
    return {heading: table for heading, table in found.items() if table.rows}


def _shares_no_shock(model: Model) -> bool:
    is_constant = not model.period_effects and model.effects == "constant"
    return model.takes("period_effects") and is_constant


def _effects_table(estimate: FittedModel) -> page.Table | None:
    """Each regressor's effect at once and in the long run, as it is quoted, if it has one."""
    if not estimate.regressors or isinstance(estimate.family, HasRelations):
        return None
    try:
        at_once = overall(estimate, 0.95).tail(len(estimate.regressors)).reset_index()
        later = long_run(estimate, 0.95).drop(columns="mean").rename(columns={"median": "mean"})
    except InputError:  # The model's terms have no effects of their own.
        return None
    is_later = "group" not in later and estimate.model.lags and not estimate.parameters.immediate
    parts = [at_once.assign(when="at once"), *[later.assign(when="long run")] * bool(is_later)]
    table, ends = pd.concat(parts), ["mean", "lower", "upper"]
    if "measure" in table:
        table[ends] = table[["quoted", "quoted_lower", "quoted_upper"]].to_numpy()
    table = table.filter(["term", "when", "measure", *ends]).rename(columns={"mean": "effect"})
    return page.table(table.head(_MOST_FINDINGS), n_keys=table.shape[1] - len(ends))


def _member_diagnostics(fit: Fitted, name: str, estimate: FittedModel) -> dict[str, Any]:
    """A model's facts and checks. If it only forecasts, its coefficients are left out."""
    is_tabled = _is_tabled(fit, estimate)
    summary = tables.summary(estimate, 0.95).reset_index()
    facts = describe_fit(estimate)
    if facts["model"] in DESCRIPTIONS:
        facts["model"] += f". {DESCRIPTIONS[facts['model']]}"
    facts["warm-up"] = f"{estimate.settings.warmup:,} sweeps of each chain"
    facts |= {f"prior, {part}": text for part, text in describe_prior(estimate).items()}
    checks, check_note = _predictive_check(estimate, _CHECKED_ROWS)
    return {
        "name": name,
        "coefficients": _coefficients(summary, estimate) if is_tabled else None,
        "traces": fit_page.traces(*_main_chains(estimate)),
        "is_shown": is_tabled or bool(fit.judgements[name].missed),
        "checks": fit_page.predictive_checks(estimate.panel, checks),
        "check_note": check_note,
        "facts": facts,
    }


def _coefficients(table: pd.DataFrame, estimate: FittedModel) -> page.Table:
    """The summary table, with a flag on each diagnostic that misses its limit."""
    names = table["parameter"].tolist()
    flagged = {
        (names.index(one.name), table.columns.get_loc(column))
        for one in (*shortfalls(estimate.parameters), *_other_shortfalls(estimate))
        for column, misses in (("r_hat", one.disagrees), ("ess_bulk", not one.ess >= one.limits[1]))
        if misses
    }
    return page.table(table, flagged=flagged)


# Figures, and what they share with the report

KINDS = (
    "groups",
    "profiles",
    "effects",
    "n_groups",
    "similarity",
    "convergence",
    "check",
    "moves",
    "components",
)
_MOST_QUANTITIES, _CHECKED_DRAWS, _PLOTTED_ROWS = 5, 100, 30_000


def plot(fit: Fitted, kind: str, keep: Any, parts: pd.DataFrame | None = None) -> "Figure":
    """Draw one of the `KINDS` of figure. See `Fit.plot`."""
    from bgre_jax.reports import fit_plots

    check_choice("kind", kind, KINDS)
    estimate, kept = fit.estimate, column_names(keep, "keep")
    if kept and kind != "profiles":
        raise InputError(f"The plot {kind!r} shows no columns. Leave out keep, or plot 'profiles'.")
    if parts is not None and kind != "components":
        raise InputError(f"The plot {kind!r} shows no components. Leave them out.")

    def sigma() -> pd.DataFrame:  # Needed only where the effects are constant in time.
        return pd.DataFrame(tables.describe(tables.group_parameters(estimate)["sigma"], 0.95))

    match kind:
        case "groups":
            return fit_plots.plot_groups(groups_of(estimate))
        case "profiles":
            named = named_columns(fit.estimates.values(), kept)
            return fit_plots.plot_profiles(profiles_of(estimate, among=named))
        case "effects":
            table = tables.effects(estimate, 0.95, "zero")
            return fit_plots.plot_effects(groups_of(estimate), table, sigma)
        case "n_groups":
            draws = estimate.parameters.draws["n_groups"]
            return fit_plots.plot_n_groups(groups_of(estimate), draws)
        case "similarity":
            return fit_plots.plot_similarity(
                groups_of(estimate), lambda units: grouping.similarity(estimate.labels[:, units])
            )
        case "convergence":
            chosen, missed = _main_chains(estimate)
            return fit_plots.plot_chains(chosen, tables.summary(estimate, 0.95), missed)
        case "components":
            table = fit.components() if parts is None else parts
            return fit_plots.plot_components(estimate.panel, table)
        case "check":
            return fit_plots.plot_check(estimate.panel, *_predictive_check(estimate, _PLOTTED_ROWS))
        case _:
            return fit_plots.plot_moves(estimate.panel, *tables.group_paths(estimate))


def _predictive_check(estimate: FittedModel, most_rows: int) -> tuple[Any, str]:
    """The statistics of a posterior predictive check, and a sentence on the rows that it used."""
    rows, model = _replicates(estimate, most_rows), estimate.model
    # The check suggests options such as heavy-tailed errors only to a model that has them.
    has_remedies = model.takes("errors") and model.outcome == "continuous"
    checks = content.compare(estimate.panel, rows, has_remedies=has_remedies)
    return checks, content.explain(rows, len(estimate.posterior.units))


def _main_chains(estimate: FittedModel) -> tuple[dict[str, np.ndarray], list[str]]:
    """The draws to show as traces, unconverged quantities first, and those quantities' names."""
    draws, coefficients, *_ = parameters = estimate.parameters
    missed = [one.name for one in (*shortfalls(parameters), *_other_shortfalls(estimate))]
    counts = ["n_groups"] if np.ptp(draws["n_groups"]) else []
    names = dict.fromkeys([*missed, *coefficients[:1], "sigma", *counts, *coefficients[1:]])
    chosen = [(name, draws[name]) for name in names if name in draws][:_MOST_QUANTITIES]
    return dict(chosen), missed


def _replicates(estimate: FittedModel, most_rows: int) -> Replicates:
    """Posterior predictive replicates of the fitted rows, of random units if they are many."""
    posterior, rng, parts = estimate.posterior, np.random.default_rng(estimate.seed), []
    chosen = rng.permutation(posterior.units)[: max(most_rows // len(posterior.design.steps), 1)]
    for rows in tables.fitted_rows(estimate, posterior.draws.spaced(_CHECKED_DRAWS)):
        kept, distribution = np.isin(rows.units, chosen), rows.distribution
        location, scale = distribution.loc[kept], distribution.scale[kept]
        observed = rows.observed[kept]
        fresh = components.draw(rng, location.shape, *distribution.error_shape)
        errors = (observed[:, None] - location) / scale
        replicas = location + scale * fresh
        if (link := distribution.link) is not None:
            errors = latent_errors(rng, link, observed[:, None], location, scale)
            replicas = outcomes(rng, link, location, scale, fresh)
        mean = components.moments(*distribution.error_shape)[0]
        keys = rows.units[kept], rows.steps[kept]
        parts.append((*keys, observed, replicas, errors - mean, fresh - mean))
    return Replicates(*map(np.concatenate, zip(*parts, strict=True)))
