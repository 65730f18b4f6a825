"""The ``plot`` and ``report`` methods of results, as functions."""

from typing import TYPE_CHECKING, Any

from bgre_jax.errors import InputError
from bgre_jax.reports.page import Path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAKERS = {"fit": "bg.fit or bg.load", "forecast": "a fit's forecast()", "backtest": "bg.backtest"}


def checked(name: str, result: Any) -> Any:
    """Refuse a result of another kind. Their classes lie above this package, so it uses names."""
    if name.title() not in (kinds := [kind.__name__ for kind in type(result).__mro__]):
        raise InputError(f"{name} must come from {_MAKERS[name]}, not be a {kinds[0]}.")
    return result


def plot_fit(fit: Any, kind: str = "groups", *, keep: Any = ()) -> "Figure":
    """See `Fit.plot`."""
    return checked("fit", fit).plot(kind, keep=keep)


def write_report(fit: Any, path: Path, forecast: Any = None, **options: Any) -> None:
    """See `Fit.report`."""
    checked("fit", fit).report(path, forecast, **options)


def plot_forecast(forecast: Any, kind: str = "fan", units: Any = None, by: Any = None) -> "Figure":
    """See `Forecast.plot`."""
    return checked("forecast", forecast).plot(kind, units, by)


def plot_backtest(backtest: Any, kind: str = "skill") -> "Figure":
    """See `Backtest.plot`."""
    return checked("backtest", backtest).plot(kind)


def write_backtest_report(backtest: Any, path: Path) -> None:
    """See `Backtest.report`."""
    checked("backtest", backtest).report(path)
