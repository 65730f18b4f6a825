"""Bayesian grouped random effects for panel data.

Names are imported on first use, so that importing the package does not load JAX.
"""

from typing import TYPE_CHECKING

from bgre_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from bgre_jax.errors import ConvergenceWarning, InputError
    from bgre_jax.estimation.fitting import fit
    from bgre_jax.estimation.gfe import gfe
    from bgre_jax.estimation.pooling import combine
    from bgre_jax.estimation.result import Fit
    from bgre_jax.estimation.storage import load
    from bgre_jax.examples import load_example
    from bgre_jax.forecasting.forecast import Forecast
    from bgre_jax.models import CATALOGUE, Column, Model, Prior
    from bgre_jax.panel import read_panel
    from bgre_jax.studies.backtesting import backtest
    from bgre_jax.studies.designs import Simulation, simulate
    from bgre_jax.studies.experiments import study

__version__ = "0.1.0"

__all__ = [
    "CATALOGUE",
    "Column",
    "ConvergenceWarning",
    "Fit",
    "Forecast",
    "InputError",
    "Model",
    "Prior",
    "Simulation",
    "backtest",
    "combine",
    "fit",
    "gfe",
    "load",
    "load_example",
    "read_panel",
    "simulate",
    "study",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "errors": ["ConvergenceWarning", "InputError"],
        "estimation.fitting": ["fit"],
        "estimation.gfe": ["gfe"],
        "estimation.pooling": ["combine"],
        "estimation.result": ["Fit"],
        "estimation.storage": ["load"],
        "examples": ["load_example"],
        "forecasting.forecast": ["Forecast"],
        "models": ["CATALOGUE", "Column", "Model", "Prior"],
        "samplers": [],
        "panel": ["read_panel"],
        "studies": [],
        "studies.backtesting": ["backtest"],
        "studies.designs": ["Simulation", "simulate"],
        "studies.experiments": ["study"],
    },
)
