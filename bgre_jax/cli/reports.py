"""A command's report: its title, and the backtest that it may hold."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import bgre_jax as bg
from bgre_jax.cli import flags, output
from bgre_jax.cli.job import Job
from bgre_jax.errors import InputError
from bgre_jax.estimation.reporting.report import check_title


class ReportJob:
    """A report that is yet to be written, if there is a `path`. It is checked before any fit."""

    def __init__(
        self,
        path: Path | None,
        job: Job,
        page: flags.ReportFlags,
        ahead: flags.ForecastFlags = flags.ForecastFlags(),
    ) -> None:
        flags.refuse(flags.given(page) if path is None else (), "without --report")
        flags.refuse(
            ["known_ahead"] * bool(page.known_ahead and not page.backtest), "without --backtest"
        )
        check_title(page.title)
        self._path, self._page, self._ahead, self._contest = path, page, ahead, None
        self._keep = job.keep
        if page.backtest is not None:
            self._contest = _contest(job, page.backtest, page.known_ahead or (), ahead)

    @contextlib.contextmanager
    def last(self, fit: bg.Fit, forecast: bg.Forecast | None = None) -> Iterator[None]:
        """Write the report after the table. `forecast` is that of the units."""
        with output.report_last(self._path, lambda path: self._write(path, fit, forecast)):
            yield

    def write(self, fit: bg.Fit, forecast: bg.Forecast | None) -> None:
        """Write the report now."""
        output.write_report(self._path, lambda path: self._write(path, fit, forecast))

    def _write(self, path: Path, fit: bg.Fit, forecast: bg.Forecast | None) -> None:
        backtest, by = None, self._ahead.total_by or None
        if forecast is not None and self._ahead.cumulative:
            forecast, by = forecast.in_own_units().aggregate(by, cumulative=True), None
        if self._contest is not None:
            contest, origins = self._contest
            backtest = contest.run(origins)
            for warning in backtest.warnings:
                output.say(f"Warning: in the backtest, {warning}")
        title, average, stock = self._page.title, self._page.average, self._page.stock
        average = False if average is None and self._ahead.total else average
        fit.report(
            path,
            forecast,
            title,
            by,
            backtest=backtest,
            average=average,
            stock=stock,
            keep=self._keep,
        )


def _contest(
    job: Job, n_origins: int, known: Sequence[str], ahead: flags.ForecastFlags
) -> tuple[Any, Any]:
    """The job's model against seasonal naive, and the origins at which both can be fitted."""
    from bgre_jax.studies.backtests.contest import Contest, cut_origins
    from bgre_jax.studies.lineup import Entry

    if n_origins < 1:
        raise InputError("--backtest is the number of past periods to test from. Give 1 or more.")
    name, model, prior, plan = job.recipe()
    entries, arguments = (
        {name: Entry(model, prior), "snaive": Entry("snaive", prior)},
        ahead.arguments(),
    )
    scale = "model" if job.panel.transform == "other" else "original"
    contest = Contest(entries, "snaive", plan, arguments["level"], None, None, scale)
    try:
        origins = cut_origins(job.panel, n_origins, None, arguments["horizon"], known)
        contest.check(origins)
    except InputError as error:
        raise InputError(f"--backtest {n_origins} cannot be run. {error}") from None
    return contest, origins
