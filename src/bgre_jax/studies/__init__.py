"""Simulation studies and backtests: many fits, run in batches and compared."""

from typing import TYPE_CHECKING

from bgre_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from bgre_jax.studies.backtest_result import Backtest
    from bgre_jax.studies.compustat import compustat_panel
    from bgre_jax.studies.executors import cluster
    from bgre_jax.studies.investment import twelve_models
    from bgre_jax.studies.named import STUDIES, paper_table
    from bgre_jax.studies.tables import plot, report, to_latex, to_markdown

__all__ = [
    "STUDIES",
    "Backtest",
    "cluster",
    "compustat_panel",
    "paper_table",
    "plot",
    "report",
    "to_latex",
    "to_markdown",
    "twelve_models",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "backtest_result": ["Backtest"],
        "compustat": ["compustat_panel"],
        "executors": ["cluster"],
        "investment": ["twelve_models"],
        "named": ["STUDIES", "paper_table"],
        "tables": ["plot", "report", "to_latex", "to_markdown"],
    },
)
