"""Plots and self-contained HTML reports. A result's ``plot`` and ``report`` methods call these."""

from typing import TYPE_CHECKING

from bgre_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from bgre_jax.reports.backtest_plots import plot_backtest
    from bgre_jax.reports.comparison_reports import write_backtest_report, write_study_report
    from bgre_jax.reports.fit_plots import plot_fit
    from bgre_jax.reports.fit_report import write_report
    from bgre_jax.reports.forecast_plots import plot_forecast
    from bgre_jax.reports.study_plots import plot_study

__all__ = [
    "plot_backtest",
    "plot_fit",
    "plot_forecast",
    "plot_study",
    "write_backtest_report",
    "write_report",
    "write_study_report",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "backtest_plots": ["plot_backtest"],
        "comparison_reports": ["write_backtest_report", "write_study_report"],
        "fit_plots": ["plot_fit"],
        "fit_report": ["write_report"],
        "forecast_plots": ["plot_forecast"],
        "study_plots": ["plot_study"],
    },
)
