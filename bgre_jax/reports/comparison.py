"""Figures and HTML reports that compare models, in a simulation study or in a backtest.

A study's figures show losses relative to a baseline, as Zhang's (2020) do. A backtest's show CRPS
skill, and calibration by histograms of the probability integral transform (PIT; Diebold, Gunther
and Tay, 1998).
"""

import base64
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bgre_jax._runtime.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import count, listing
from bgre_jax.reports import canvas, page
from bgre_jax.reports.canvas import BLUE, GREY, INK, ORANGE, png

# The figures of a study.


_KINDS = {
    "forecasts": {
        "rmsfe": "RMSFE",
        "avg_length": "Interval length",
        "lps": "Log score",
        "crps": "CRPS",
        "error_std": "Error sd",
    },
    "estimates": {
        "rho_point_rmse": "RMSE of rho's estimate",
        "rho_rmse": "RMSE of rho",
        "rho_bias": "|Bias| of rho",
        "rho_avg_length": "Interval of rho",
        "alpha_bias": "|Bias| of effects",
        "rho_std": "Sd of rho",
    },
    "groups": {"avg_k": "Number of groups"}
    | {f"accuracy_group{group}": f"Accuracy, group {group}" for group in range(1, 9)},
}
"""The metrics of each kind of figure, most important first, with their headings."""

_TITLES = {
    "forecasts": "Forecasts, relative to a baseline",
    "estimates": "Estimates, relative to a baseline",
    "groups": "The groups that were found",
}
_COLUMNS = ("design", "estimator", "metric", "value")
_CAP, _MOST_METRICS, _MOST_CASES = 100, 4, 24


def plot_study(table: pd.DataFrame, kind: str | None = None, baseline: str | None = None) -> Figure:
    """Draw a study: a row of panels for each design, and a column for each metric.

    Parameters
    ----------
    table
        The result of `bgre_jax.study`, or some of its rows.
    kind
        ``"forecasts"`` or ``"estimates"`` for losses relative to a baseline, or ``"groups"`` for
        the number of groups and their accuracy. By default the first that the table has.
    baseline
        The estimator to compare with. By default, each design's best in the first column.

    Returns
    -------
    matplotlib.figure.Figure
        The bar charts, with the paper's values marked where the table has them.

    Examples
    --------
    >>> rows = {"design": "dgp1", "estimator": ["a", "b"], "metric": "rmsfe", "value": [1.0, 1.2]}
    >>> len(bg.reports.plot_study(pd.DataFrame(rows), baseline="a").axes)
    1
    """
    cases = _cases(table)
    kinds = _kinds_in(table)
    kind = next(iter(kinds), "forecasts") if kind is None else kind
    check_choice("kind", kind, _KINDS)
    if kind not in kinds:
        raise InputError(
            f"The table has no values of {listing(_KINDS[kind])}. Keep those rows, or choose "
            "another kind."
        )
    metrics = [name for name in _KINDS[kind] if name in set(table.dropna(subset="value")["metric"])]
    metrics = metrics[: _MOST_METRICS + (kind == "groups")]
    cases = {
        title: rows
        for title, rows in cases.items()
        if rows.dropna(subset="value")["metric"].isin(metrics).any()
    }
    if len(cases) > _MOST_CASES:
        raise InputError(
            f"{len(cases)} designs do not fit in one figure. Plot at most {_MOST_CASES} at a time."
        )
    return _draw(cases, kind, metrics, baseline)


def _kinds_in(table: pd.DataFrame) -> list[str]:
    """The kinds of figure that a table has values for."""
    present = set(table.dropna(subset="value")["metric"])
    return [kind for kind, metrics in _KINDS.items() if present & set(metrics)]


def _cases(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Check a study's table, and split it by study, design and true K, keyed by a title."""
    if not isinstance(table, pd.DataFrame) or set(_COLUMNS) - set(table) or table.empty:
        raise InputError(
            f"table must come from bg.study, with some rows and the columns {listing(_COLUMNS)}."
        )
    keys = [name for name in ("study", "design", "true_k") if name in table]
    if table.duplicated([*keys, "estimator", "metric"]).any():
        raise InputError(
            "The table has a metric twice for one design and estimator. Give each run its own "
            "name in the column 'study'."
        )
    many_studies = "study" in table and table["study"].nunique() > 1
    cases = {}
    for _, rows in table.groupby(keys, sort=False, dropna=False, observed=True):
        first = rows.iloc[0]
        parts = [str(first["study"])] if many_studies else []
        parts.append(str(first["design"]))
        if pd.notna(first.get("true_k")):
            parts.append(f"K = {first['true_k']:g}")
        cases[", ".join(parts)] = rows
    return cases


def _by_estimator(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """Pivot one design's `column` to estimators by metrics, in the table's order. NaN if absent."""
    values = rows[column].astype(float) if column in rows else np.nan
    wide = rows.assign(value=values).pivot(index="estimator", columns="metric", values="value")
    return wide.reindex(index=rows["estimator"].unique(), columns=rows["metric"].unique())


def _excess_loss(values: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """The percentage by which each estimator is worse than the baseline, in each metric."""
    losses = _losses(values)
    return 100 * (losses - losses.loc[baseline]) / losses.loc[baseline].abs()


def _losses(values: pd.DataFrame) -> pd.DataFrame:
    return values.apply(lambda column: -column if column.name == "lps" else column.abs())


def _draw(
    cases: dict[str, pd.DataFrame], kind: str, metrics: list[str], baseline: str | None
) -> Figure:
    heights = [0.75 + 0.19 * rows["estimator"].nunique() for rows in cases.values()]
    figure, grid = canvas.new_figure(
        len(cases), len(metrics), 0.6 + sum(heights), sharey="row", height_ratios=heights
    )
    legend: dict[str, Any] = {}
    for (title, rows), panels in zip(cases.items(), grid, strict=True):
        values, paper = (
            _by_estimator(rows, c).reindex(columns=metrics) for c in ("value", "paper")
        )
        is_relative, details = kind != "groups" and len(values) > 1, {}
        if is_relative:
            base = _baseline(values, baseline, title)
            details = {
                name: f"{base}: {own:.3g}" for name, own in values.loc[base].dropna().items()
            }
            values, paper = _excess_loss(values, base), _excess_loss(paper, base)
        for axes, metric in zip(panels, metrics, strict=True):
            legend |= _draw_bars(axes, values[metric], paper[metric], is_relative=is_relative)
            canvas.heading(axes, _KINDS[kind][metric], details.get(metric, ""))
        lines = textwrap.wrap(title, int(10 * min(heights)), max_lines=3, placeholder="…")
        panels[0].set_ylabel("\n".join(map(canvas.escape, lines)), weight="bold")
    note = (
        "By how many percent each estimator is worse than the baseline, whose name and value are "
        f"above the panel. Bars to the left are better. They stop at {_CAP}%."
    )
    return canvas.finish(figure, _TITLES[kind], note * (kind != "groups"), legend)


def _baseline(values: pd.DataFrame, baseline: str | None, title: str) -> str:
    if baseline is None:
        return _losses(values).dropna(axis=1, how="all").iloc[:, 0].idxmin()
    check_choice(f"baseline, for {title},", baseline, list(values.index))
    return baseline


def _draw_bars(
    axes: Axes, values: pd.Series, paper: pd.Series, *, is_relative: bool
) -> dict[str, Any]:
    """Draw a bar for each estimator, with its value at the side and a mark at the paper's value."""
    rows = np.arange(len(values))
    if is_relative:
        lengths, marks = values.clip(-_CAP, _CAP), paper.clip(-_CAP, _CAP)
    else:
        # The paper gives the number of units as the flat model's number of groups.
        lengths, marks = values, paper.where(paper <= 5 * values.max())
    colours = np.where(is_relative & (values > 0), ORANGE, BLUE)
    axes.barh(rows, lengths.fillna(0), 0.7, color=colours, alpha=0.7)
    axes.axvline(0, color=GREY, lw=0.8)
    ends = pd.concat([lengths, marks], axis=1).assign(zero=0.0)
    low, high = ends.min(axis=None), ends.max(axis=None)
    span = max(high - low, 5.0 if is_relative else 1e-9)
    for row, value in enumerate(values):
        if not np.isnan(value):
            text = _percentage(value) if is_relative else f"{value:.3g}"
            axes.text(low + 1.06 * span, row, text, size=8, color=INK, va="center")
    canvas.label_rows(axes, values.index)
    axes.set(xlim=(low - 0.06 * span, low + 1.5 * span), xticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.tick_params(length=0)
    if marks.isna().all():
        return {}
    return {"In the paper": axes.plot(marks, rows, "|", color=INK, ms=9, mew=1.5)[0]}


def _percentage(value: float) -> str:
    if value > 999:
        return ">999%"
    return f"{value:+.{int(abs(value) < 9.95)}f}%" if abs(value) >= 0.05 else "0"


# The figures of a backtest.


_N_BINS = 10


def _skill_by(scores: pd.DataFrame, baseline: str, column: str) -> pd.DataFrame:
    """One minus the ratio of each model's mean CRPS to the baseline's, by origin or by horizon."""
    keys = [scores[column].astype(str), scores["model"]]
    losses = (scores["crps"] * scores["n"]).groupby(keys, sort=False)
    totals = losses.agg(lambda own: own.sum(skipna=False)).unstack()
    totals = totals.reindex(index=keys[0].unique(), columns=keys[1].unique())
    return 1 - totals.div(totals[baseline], axis=0)


def plot_skill(scores: pd.DataFrame, baseline: str, origin_names: Mapping[Any, str]) -> Figure:
    """Draw each model's CRPS skill in a backtest's `scores`, by origin and by horizon."""
    scores = scores.assign(origin=[origin_names.get(one, one) for one in scores["origin"]])
    columns = ["origin", "horizon"][: 1 + (scores["horizon"].nunique() > 1)]
    figure, (panels,) = canvas.new_figure(1, len(columns), 3.4, sharey=True)
    labels = {"origin": "Last fitted period", "horizon": "Steps ahead"}
    for axes, column in zip(panels, columns, strict=True):
        legend = _draw_skill(axes, _skill_by(scores, baseline, column), baseline)
        axes.set_xlabel(labels[column])
    panels[0].set_ylabel("Skill")
    panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    note = "By how much each model's CRPS is below the baseline's. Higher is better."
    return canvas.finish(figure, f"Forecast skill against {baseline}", note, legend)


def _draw_skill(axes: Axes, skill: pd.DataFrame, baseline: str) -> dict[str, Any]:
    places, legend = np.arange(len(skill)), {}
    for position, (model, values) in enumerate(skill.drop(columns=baseline).items()):
        style, apart = canvas.series_style(position), max(len(places) // 20, 1)
        (legend[str(model)],) = axes.plot(places, values, markevery=apart, **style)
    canvas.named_ticks(axes, list(skill.index))
    return legend | {baseline: axes.axhline(0, color=INK, lw=1)}


def plot_calibration(forecasts: pd.DataFrame, level: float) -> Figure:
    """Draw each model's PIT histogram, which is uniform if its forecasts are calibrated."""
    by_model = list(forecasts.groupby("model", sort=False))
    figure, panels = canvas.small_multiples(len(by_model), sharey=True)
    edges = np.linspace(0, 1, _N_BINS + 1)
    for axes, (model, rows) in zip(panels, by_model, strict=True):
        shares = np.histogram(rows["pit"], edges)[0] / len(rows)
        error = 1.96 * np.sqrt((_N_BINS - 1) / len(rows)) / _N_BINS
        bars = axes.bar(edges[:-1] + 0.5 / _N_BINS, shares, 0.9 / _N_BINS, color=BLUE, alpha=0.75)
        band = axes.axhspan(1 / _N_BINS - error, 1 / _N_BINS + error, color=GREY, alpha=0.25, lw=0)
        line = axes.axhline(1 / _N_BINS, color=INK, lw=1, ls="--")
        covered = rows["observed"].between(rows["lower"], rows["upper"]).mean()
        canvas.heading(axes, str(model), f"{100 * level:g}% intervals held {covered:.1%}")
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    panels[0].set_ylim(bottom=0)
    canvas.label_sides(figure, "Quantile of the forecast", "Share of outcomes")
    note = (
        "Where the outcomes fell in their forecasts. Level bars are ideal. A U shape means that "
        "forecasts were too narrow, a hump too wide, and a slope biased. Errors that units share "
        "make chance variation wider than the band."
    )
    legend = {"Outcomes": bars, "Ideal": line, "95% range, if independent": band}
    return canvas.finish(figure, "Calibration of the forecasts", note, legend)


# The HTML reports.


_CASES_IN_FIGURE, _METRICS_IN_TABLE = 6, 5
_DPI = 160


def write_backtest_page(
    path: page.Path,
    ranking: pd.DataFrame,
    *,
    forecasts: pd.DataFrame,
    scores: pd.DataFrame,
    baseline: str,
    formula: str,
    level: float,
    by: tuple[str, ...],
    origin_names: Mapping[Any, str],
    notes: tuple[str, ...],
    warnings: tuple[str, ...],
    **_: Any,
) -> None:
    """Write a backtest's ranking, plots and scores, with its ``notes`` and ``warnings``."""
    page.check_path(path)
    sizes = [
        count(len(ranking), "model"),
        count(scores["origin"].nunique(), "origin"),
        f"up to {count(int(scores['horizon'].max()), 'step')} ahead",
        f"{count(int(ranking['n'].iloc[0]), 'forecast')} from each",
    ]
    fits = scores.drop_duplicates(["model", "origin"])
    page.write_page(
        path,
        "backtest.html",
        title=f"Backtest of {formula}",
        subtitle=", ".join(sizes),
        headline=f"{ranking.index[0]} forecast best",
        margin=_margin(ranking, baseline, level),
        n_unconverged=int((~fits["converged"]).sum()),
        n_fits=len(fits),
        ranking=page.table(ranking.drop(columns="error_std").reset_index()),
        scores=page.table(scores.drop(columns="error_std"), 3 + len(by)),
        skill=_image(plot_skill(scores, baseline, origin_names), "Skill by origin and by horizon"),
        calibration=_image(plot_calibration(forecasts, level), "Calibration by model"),
        notes=notes,
        warnings=warnings,
    )


def _image(figure: Figure, description: str) -> dict[str, str]:
    """A figure as a data URL, with its alternative text."""
    source = f"data:image/png;base64,{base64.b64encode(png(figure, _DPI)).decode()}"
    return {"source": source, "description": description}


def _margin(ranking: pd.DataFrame, baseline: str, level: float) -> str:
    """Sentences on the best model's lead, its significance, and its intervals' coverage."""
    best = ranking.iloc[0]
    coverage = f"Its {100 * level:g}% intervals held {best['coverage']:.1%} of outcomes."
    if best.name == baseline:
        return f"It is the baseline, and no model had a lower CRPS. {coverage}"
    gain = f"Its CRPS is {best['skill']:.1%} below that of the baseline, {baseline}"
    if np.isnan(best["p_value"]):
        return f"{gain}. There are too few origins to test that. {coverage}"
    odds = "is unlikely to be" if best["p_value"] < 0.05 else "could be"
    return f"{gain}, which {odds} chance (p = {best['p_value']:.2g}). {coverage}"


def write_study_report(table: pd.DataFrame, path: page.Path) -> None:
    """Write the figures and tables of a study as one self-contained HTML file.

    Parameters
    ----------
    table, path
        The result of `bgre_jax.study`, or some of its rows, and a file name that ends in ``.html``.

    Examples
    --------
    >>> rows = {"design": "dgp1", "estimator": ["a", "b"], "metric": "rmsfe", "value": [1.0, 1.2]}
    >>> bg.reports.write_study_report(pd.DataFrame(rows), "study.html")
    """
    cases = _cases(table)
    page.check_path(path)
    parts, figures = list(cases.values()), []
    for kind in _kinds_in(table):
        for start in range(0, len(parts), _CASES_IN_FIGURE):
            rows = pd.concat(parts[start : start + _CASES_IN_FIGURE])
            if kind in _kinds_in(rows):
                figures.append(_image(plot_study(rows, kind), f"The estimators' {kind}"))
    studies = ", ".join(map(str, table["study"].unique())) if "study" in table else ""
    page.write_page(
        path,
        "study.html",
        title=f"Study: {studies}" if studies else "Study",
        subtitle=f"{count(len(cases), 'design')}, "
        f"{count(table['estimator'].nunique(), 'estimator')}",
        figures=figures,
        cases={title: _case_tables(rows) for title, rows in cases.items()},
        notes=table.attrs.get("notes", ()),
        trouble=_warnings(cases),
    )


def _warnings(cases: dict[str, pd.DataFrame]) -> list[str]:
    """A sentence for each estimator with failed replications, or a mean R-hat above 1.05."""
    found = []
    for title, rows in cases.items():
        for row in rows.itertuples():
            if row.metric == "failed" and row.value > 0:
                found.append(f"{title}, {row.estimator}: {row.value:g} of the replications failed.")
            elif row.metric == "rho_r_hat" and row.value > 1.05:
                found.append(f"{title}, {row.estimator}: the mean R-hat of rho is {row.value:.3f}.")
    return found


def _case_tables(rows: pd.DataFrame) -> list[page.Table]:
    """Tables of a design's values and Monte Carlo errors, with the paper's value below each."""
    values, errors, paper = (_by_estimator(rows, name) for name in ("value", "mc_se", "paper"))
    tables = []
    for start in range(0, values.shape[1], _METRICS_IN_TABLE):
        metrics, cells = values.columns[start : start + _METRICS_IN_TABLE], []
        for name in values.index:
            ours = map(_with_error, values.loc[name, metrics], errors.loc[name, metrics])
            cells.append((str(name), *ours))
            if (theirs := paper.loc[name, metrics]).notna().any():
                cells.append(("↳ paper", *("" if np.isnan(one) else f"{one:g}" for one in theirs)))
        is_numeric = [False, *[True] * len(metrics)]
        tables.append(page.Table(["estimator", *map(str, metrics)], is_numeric, cells))
    return tables


def _with_error(value: float, error: float) -> str:
    return page.number(value) + (f" ({error:.2g})" if error > 0 else "")
