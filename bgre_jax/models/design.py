"""The one definition of a model's columns: which raw ones, how bounded, centred and scaled."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from bgre_jax.models.options import Model
from bgre_jax.models.past import CURVES, HISTORY, SEASON, VOLATILITY, Past
from bgre_jax.models.series import root_mean_square

_LEAST_SHARE = 0.1
_LEAST_ROWS = 20
_RECENT_PERIODS = 3


class Columns(NamedTuple):
    """Columns ``(clip(raw[source], low, high) - centre) / scale``, and 0 where that is unknown.

    `centre` is (C, T), by fitted period, and the other fields are (C,). A bend is a clipped copy.
    """

    source: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    def of(self, raw: Any, period: Any = -1) -> Any:
        """(C, ...) These columns of (F, ...) raw ones, in NumPy or JAX.

        `period` is one fitted period, by default the last, or one for each row of (F, R, N).
        """
        xp = raw.__array_namespace__()

        def spread(values: Any) -> Any:
            return values.reshape(values.shape + (1,) * (raw.ndim - values.ndim))

        values = xp.clip(raw[self.source], spread(self.low), spread(self.high))
        values = (values - spread(self.centre[:, period])) / spread(self.scale)
        return xp.where(xp.isnan(values), 0.0, values)


class Design(NamedTuple):
    """How a model's columns are made from a panel, with all that was learned from the data.

    Raw columns are made of ``(y - location) / scale``, and the regression's outcome is that less
    the (T,) `centre`. `steps` are the calendar steps of the T fitted periods.
    """

    past: Past
    location: np.ndarray
    scale: np.ndarray
    centre: np.ndarray
    steps: np.ndarray
    grouped: Columns
    common: Columns
    unit: Columns
    volatility: Columns

    def at_last_period(self) -> "Design":
        """The design of the last fitted period alone."""
        scopes = [scope._replace(centre=scope.centre[:, -1:]) for scope in self[-4:]]
        return Design(
            self.past, self.location, self.scale, self.centre[-1:], self.steps[-1:], *scopes
        )


class Term(NamedTuple):
    """One column while a design is drawn up. `kind` is a key of `Past.layout`, or "loading"."""

    kind: str
    source: int
    centre: Any = 0.0
    scale: float = 1.0
    low: float = -np.inf
    high: float = np.inf


def stack_terms(terms: list[Term], n_periods: int) -> Columns:
    """The columns of some terms."""
    centres = [np.broadcast_to(term.centre, n_periods) for term in terms]
    return Columns(
        source=np.array([term.source for term in terms], np.int32),
        low=np.array([term.low for term in terms], float),
        high=np.array([term.high for term in terms], float),
        centre=np.array(centres, float).reshape(len(terms), n_periods),
        scale=np.array([term.scale for term in terms], float),
    )


def mean_of(values: np.ndarray, rows: np.ndarray, *, by_period: bool) -> np.ndarray:
    """The mean of (..., T, N) values over the rows in use: overall, or in each period."""
    totals, counts = np.where(rows, values, 0.0).sum(-1), rows.sum(-1)
    if by_period:
        return totals / counts
    return np.broadcast_to(totals.sum(-1, keepdims=True) / counts.sum(), totals.shape)


def choose_terms(
    model: Model, past: Past, raw: np.ndarray, rows: np.ndarray, *, centred: bool
) -> dict[str, list[Term]]:
    """The terms of each scope, from (F, T, N) raw columns and the (T, N) rows in use.

    Lags keep the outcome's scale, so their coefficients are ``rho`` itself. Where effects vary
    freely, centring is by period, so that the groups' paths are distances from a common one.
    """
    layout, by_period = past.layout(), model.effects == "varying"

    def plain(kind: str, *, by_period: bool = by_period) -> list[Term]:
        terms = []
        for source in layout[kind]:
            centre = mean_of(raw[source], rows, by_period=by_period) if centred else 0.0
            values = raw[source][rows]
            scale = root_mean_square(values - values.mean()) if kind == "regressors" else 1.0
            terms.append(Term(kind, source, centre, scale or 1.0))
        return terms

    lags, regressors, one = plain("lags"), plain("regressors"), Term("one", 0)
    scopes = {
        "grouped": [one, *lags * (model.ar == "group"), *regressors * (model.slopes == "group")],
        "common": [*lags * (model.ar == "common"), *regressors * (model.slopes != "group")],
        "unit": [one] * (model.unit_effects is not None),
    }
    if model.slopes == "unit":
        scopes["unit"] += plain("regressors", by_period=False)
    scopes["common"] += plain("initial") + _past_terms(past, raw, rows)
    return scopes | {"volatility": _volatility_terms(past, raw, rows)}


def _past_terms(past: Past, raw: np.ndarray, rows: np.ndarray) -> list[Term]:
    """The history and season terms that the fitted rows can inform, and the bends."""
    layout = past.layout()
    terms = [
        _bounded(kind, source, raw, rows)
        for kind in ("history", "curves", "changes", "season")
        for source in layout[kind]
    ]
    terms += [_bounded("history", source, raw, rows, 0.5) for source in layout["history"]]
    if past.history:
        terms += [_bounded("history", layout["lags"][0], raw, rows, q) for q in (0.25, 0.5, 0.75)]
    return _distinct(terms)


def _volatility_terms(past: Past, raw: np.ndarray, rows: np.ndarray) -> list[Term]:
    """The columns of the log variance, with a bend in the level. Recency rises only lately."""
    if not past.volatility:
        return []
    *sources, recency = past.layout()["volatility"]
    terms = [_bounded("volatility", source, raw, rows) for source in sources]
    terms.append(_bounded("volatility", sources[0], raw, rows, 0.5))
    earlier = 1 - rows[-_RECENT_PERIODS:].sum() / rows.sum()
    return _distinct([*terms, _bounded("volatility", recency, raw, rows, max(earlier - 1e-3, 0))])


def _distinct(terms: list[Term | None]) -> list[Term]:
    return [term for term in dict.fromkeys(terms) if term is not None]


def _bounded(
    kind: str, source: int, raw: np.ndarray, rows: np.ndarray, bend: float = 0.0
) -> Term | None:
    """A standardised column held to the range it was fitted on, so that paths cannot blow up.

    It is flat below the quantile `bend`. None if the fitted rows hardly have the column.
    """
    values = raw[source][rows]
    known = values[~np.isnan(values)]
    if known.size < max(_LEAST_ROWS, _LEAST_SHARE * values.size):
        return None
    low, high = np.quantile(known, bend, method="lower"), known.max()
    known = known.clip(low, high)
    scale = root_mean_square(known - known.mean())
    if scale <= 1e-9 * max(np.abs(known).max(), kind != "changes"):
        return None
    return Term(kind, source, known.mean(), scale, low, high)


def column_names(columns: Columns, past: Past, regressors: list[str]) -> list[str]:
    """What users call some columns' coefficients, given the names of the formula's columns."""
    names = {
        "one": ["intercept"],
        "lags": ["rho", *(f"rho_{lag}" for lag in range(2, past.lags + 1))],
        "regressors": regressors,
        "initial": ["initial"],
        "history": HISTORY,
        "curves": CURVES,
        "changes": [f"change in {name}" for name in regressors],
        "season": SEASON,
        "volatility": [f"volatility: {name}" for name in VOLATILITY],
    }
    raw = [names[kind][j] for kind, span in past.layout().items() for j in range(len(span))]
    lags, result, bends = past.layout()["lags"], [], Counter[int]()
    for at, (source, high) in enumerate(zip(columns.source, columns.high, strict=True)):
        is_level = source in lags and np.isfinite(high)
        name = "level" if is_level else raw[source]
        if is_level or source in columns.source[:at]:
            bends[source] += 1
            name = f"{name}, bend {bends[source]}"
        result.append(name)
    return result
