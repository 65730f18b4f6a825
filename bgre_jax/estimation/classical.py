"""What the results of `within`, `gmm` and `gfe` share: tables of their coefficients."""

import abc
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.long_run import is_stationary, lags_of_each_term
from bgre_jax.forecasting.base import probability
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import printable
from bgre_jax.reports.wording import for_notebook

FEW_UNITS = 30
"""With fewer clusters than this, standard errors are rough."""


class Coefficients(NamedTuple):
    """Estimates for the outcome's lags and then a panel's `columns`, with `df` for intervals."""

    values: np.ndarray
    covariance: np.ndarray
    panel: Panel
    columns: np.ndarray
    df: float = np.inf

    @property
    def n_lags(self) -> int:
        """The number of the outcome's own lags."""
        return len(self.values) - len(self.columns)

    @property
    def names(self) -> pd.Index:
        """The coefficients' names. A term that is named like a lag gets a suffix."""
        own = ["rho" if lag == 1 else f"rho_{lag}" for lag in range(1, self.n_lags + 1)]
        terms = (self.panel.terms[column] for column in self.columns)
        slopes = [f"{term} (slope)" if term in own else term for term in terms]
        return pd.Index(own + slopes, name="parameter")

    @property
    def errors(self) -> np.ndarray:
        """The standard errors."""
        return np.sqrt(self.covariance.diagonal())

    def table(self, level: float, error: str = "se") -> pd.DataFrame:
        """The table of `interval_columns`, with a row for each coefficient."""
        columns = interval_columns(self.values, self.errors, level, error, self.df)
        return pd.DataFrame(columns, self.names)

    def entry(self, name: str, facts: dict[str, str], error_kind: str = "clustered se") -> Entry:
        """The estimator's column in `bgre_jax.table`."""
        values = pd.Series(self.values, self.names)
        return Entry(name, self.panel.outcome, values, self.errors, error_kind, facts)

    def long_run(self, level: float) -> pd.DataFrame:
        """Each term's long-run ``estimate se lower upper``.

        The standard error is the delta method's. The interval is Fieller's (1954), which holds the
        effects b for which a test does not reject ``slope - b * (1 - rho) = 0``. Unlike the delta
        method's, it is as skewed as the ratio is, and is open if rho may be 1.
        """
        terms = lags_of_each_term(self.panel, self.columns)
        rho, critical = self.values[: self.n_lags], critical_value(level, self.df)
        rows = np.full((len(terms), 4), np.nan)
        for row, at in enumerate(terms.values() if is_stationary(rho) else ()):
            sums = np.add(at, self.n_lags), np.arange(self.n_lags)
            blocks = np.array([[self.covariance[np.ix_(a, b)].sum() for b in sums] for a in sums])
            rows[row] = _ratio(self.values[sums[0]].sum(), 1 - rho.sum(), blocks, critical)
        table = pd.DataFrame(rows, columns=["estimate", "se", "lower", "upper"])
        notes = []
        if not is_stationary(rho):
            notes.append(
                "The estimated dynamics are not stationary, so there is no long run. Model the "
                "outcome's changes, or use the model 'cointegrated'."
            )
        if np.isinf(rows).any():
            notes.append("The sum of the lags' coefficients may be 1, so the intervals are open.")
        table.insert(0, "term", [*terms])
        table.attrs["notes"] = notes
        return table


class ClassicalResult(abc.ABC):
    """A frequentist result, which prints as a heading, a table of coefficients and notes."""

    @property
    @abc.abstractmethod
    def notes(self) -> tuple[str, ...]:
        """Remarks on what was assumed about the data or left out."""

    @abc.abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's estimate, standard error and confidence interval."""

    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients, on which their intervals rest."""
        names = self._coefficients.names
        return pd.DataFrame(self._coefficients.covariance, names, names)

    def long_run(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's long-run effect, with its standard error and Fieller's interval."""
        return self._coefficients.long_run(level)

    @property
    @abc.abstractmethod
    def _coefficients(self) -> Coefficients: ...

    @abc.abstractmethod
    def _heading(self) -> list[str]: ...

    def __repr__(self) -> str:
        table = self.summary().rename(index=printable)
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([*self._heading(), *[table.to_string()] * bool(len(table)), *notes])

    def _repr_html_(self) -> str:
        notes = [f"Note: {note}" for note in self.notes]
        return for_notebook(self.summary().to_html(border=0), self._heading(), notes)


def critical_value(level: float, df: float) -> float:
    """The two-sided critical value of Student's t, which is normal if `df` is infinite."""
    tail = (1 + probability("level", level)) / 2
    return float(special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail))


def interval_columns(
    values: np.ndarray, errors: np.ndarray, level: float, error: str, df: float = np.inf
) -> dict[str, np.ndarray]:
    """The columns ``estimate``, the standard errors under the name `error`, and ``lower upper``."""
    margin = critical_value(level, df) * errors
    return {"estimate": values, error: errors, "lower": values - margin, "upper": values + margin}


def _ratio(slope: float, gap: float, covariance: np.ndarray, critical: float) -> list[float]:
    """`slope` over `gap` = 1 - rho, its se and interval, from the covariance of (slope, rho)."""
    ratio = slope / gap
    se = np.sqrt(np.clip([1, ratio] @ covariance @ [1, ratio], 0, None)) / gap
    if not se > 0:
        return [ratio, se, ratio + se, ratio + se]
    # The test's statistic is at its critical value where a b^2 - 2 h b + c = 0.
    (of_slope, joint), (_, of_rho) = critical**2 * covariance
    a, h, c = gap**2 - of_rho, slope * gap + joint, slope**2 - of_slope
    roots = np.roots([a, -2 * h, c])
    roots = roots[np.isreal(roots)].real
    # If a < 0, the effects beyond the far root are accepted too, but they need rho above 1.
    below, above = roots[roots < ratio], roots[roots > ratio]
    return [ratio, se, below.max(initial=-np.inf), above.min(initial=np.inf)]
