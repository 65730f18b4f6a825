"""From a formula's factors to regressor columns, with categories coded as they were when fitted."""

import ast
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bgre_jax._runtime.limits import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.formula.evaluation import Evaluated, Evaluator
from bgre_jax.panel.formula.expressions import Expression, call_parts
from bgre_jax.panel.formula.parsing import Formula
from bgre_jax.panel.formula.transforms import TransformState
from bgre_jax.panel.messages import listing, printable, quoted
from bgre_jax.panel.records import Records
from bgre_jax.panel.table.cells import by_code, label_text
from bgre_jax.panel.units import natural_order

UNSEEN = -1.0
"""The code of a category that the fitted data did not have."""


class Regressor(NamedTuple):
    """One column: a product of factors, each with the category or basis column that it takes."""

    name: str
    parts: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class LearnedFormula:
    """A formula with all that it learned from the fitted rows, in types that JSON holds.

    Attributes
    ----------
    state
        The state of each transform.
    levels
        For each factor its categories, the base first; None if it is numeric.
    """

    formula: Formula
    state: dict[str, TransformState]
    levels: tuple[tuple[str, ...] | None, ...]
    regressors: tuple[Regressor, ...]

    @classmethod
    def learn(cls, formula: Formula, evaluate: Evaluator, observed: np.ndarray) -> Self:
        """Learn the transforms, and the categories that occur where the outcome is `observed`."""
        levels, widths = [], []
        for factor in formula.factors:
            values = evaluate(factor.tree, evaluate.learning_steps)
            levels.append(_levels(factor, values, observed))
            widths.append(values.grid.shape[2] if values.grid.ndim > 2 else 0)
        sizes = [len(names) if names else w or 1 for names, w in zip(levels, widths, strict=True)]
        least = [size - bool(names) for size, names in zip(sizes, levels, strict=True)]
        n_least = sum(math.prod(least[at] for at in term) for term in formula.terms)
        limits.COLUMNS.check(n_least, exact=all(len(term) == 1 for term in formula.terms))
        regressors: list[Regressor] = []
        for term in _code_terms(formula.terms, [names is not None for names in levels]):
            choices = [[(at, k) for k in range(reduced, sizes[at])] for at, reduced in term]
            limits.COLUMNS.check(len(regressors) + math.prod(map(len, choices)), exact=False)
            for parts in itertools.product(*choices):
                names = [
                    formula.factors[at].name + _suffix(levels[at], widths[at], k, reduced)
                    for (at, k), (_, reduced) in zip(parts, term, strict=True)
                ]
                regressors.append(Regressor(":".join(names), parts))
        return cls(formula, evaluate.state, tuple(levels), tuple(regressors))

    def outcome(self, records: Records, steps: np.ndarray) -> np.ndarray:
        """The left side by unit and step."""
        return Evaluator(records, self.state).numbers(self.formula.outcome.tree, steps)

    def factor(self, at: int, records: Records, steps: np.ndarray) -> np.ndarray:
        """A factor by unit and step: numbers, or positions among the fitted categories."""
        grid, names, _ = Evaluator(records, self.state)(self.formula.factors[at].tree, steps)
        if (fitted := self.levels[at]) is None or names is None:
            return grid
        codes = pd.Index(fitted, dtype="str").get_indexer(names).astype(np.float64)
        return by_code(codes, np.nan_to_num(grid, nan=-1).astype(np.int64), np.nan)

    def factors_of(self, columns: Sequence[int]) -> list[int]:
        """The factors that these regressors are made of."""
        return sorted({at for column in columns for at, _ in self.regressors[column].parts})

    def made_of_outcome(self, columns: np.ndarray, deepest: float = math.inf) -> list[str]:
        """The factors of these regressors that read the outcome, at lags up to `deepest`."""
        own = {use.column for use in self.formula.outcome.uses if use.lag == 0}
        factors = [self.formula.factors[at] for at in self.factors_of(columns.tolist())]
        near = {f.name: {use.column for use in f.uses if use.lag <= deepest} for f in factors}
        return [name for name, read in near.items() if own and own <= read]

    @np.errstate(over="ignore", invalid="ignore")
    def matrix(self, records: Records, steps: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """These regressors by unit and step, NaN where a value is unknown or a category unseen."""
        shape = len(records.units), len(steps), len(columns)
        require_cells(shape[0], shape[1], shape[2])
        x = np.ones(shape)
        for at in self.factors_of(columns):
            grid = self.factor(at, records, steps)
            taken = [dict(self.regressors[column].parts).get(at, -1) for column in columns]
            # Neighbouring columns are filled together, since they lie together in memory.
            for used, run in itertools.groupby(enumerate(taken), lambda pair: pair[1] >= 0):
                places, picks = map(list, zip(*run, strict=True))
                block = x[..., places[0] : places[-1] + 1]
                if used and self.levels[at] is None:
                    block *= grid[..., picks] if grid.ndim > 2 else grid[..., None]
                elif used:
                    block *= grid[..., None] == np.array(picks)
                    block[~(grid >= 0)] = np.nan
        if np.isinf(x).any():
            raise InputError("A product of terms overflows. Rescale its columns.")
        return x


def require_cells(n_units: int, n_steps: int, n_columns: int) -> None:
    """Refuse arrays by unit and step that would not fit in memory."""
    require_memory(
        8.0 * n_units * n_steps * (n_columns + 5),
        f"A panel of {n_units:,} units, {n_steps:,} periods and {n_columns:,} regressors",
        "Keep fewer units, periods or terms, and check the unit and time columns.",
    )


def _levels(factor: Expression, values: Evaluated, observed: np.ndarray) -> tuple[str, ...] | None:
    if values.levels is None:
        return None
    codes = np.unique(values.grid[observed])
    names = values.levels[codes[~np.isnan(codes)].astype(np.int64)]
    if not len(names):
        raise InputError(
            f"{printable(factor.name)} is missing wherever the outcome is known. Remove it."
        )
    levels = (names if values.ordered else names[natural_order(names)]).tolist()
    node = factor.tree
    while isinstance(node, ast.Call):
        _, node, options = call_parts(node)
        if (base := options.get("base")) is not None:
            if label_text(base) not in levels:
                raise InputError(
                    f"{printable(factor.name)} has no category {quoted(base)}. "
                    f"Choose one of {listing(levels)}."
                )
            levels.sort(key=lambda level: level != label_text(base))
    return tuple(levels)


def _suffix(levels: tuple[str, ...] | None, width: int, k: int, reduced: bool) -> str:
    if levels is not None:
        return f"[{'T.' if reduced else ''}{levels[k]}]"
    return f"[{k + 1}]" if width else ""


def _code_terms(
    terms: Sequence[tuple[int, ...]], categorical: Sequence[bool]
) -> list[list[tuple[int, bool]]]:
    """The factors of each block of columns, and whether each leaves out its base category."""
    if not any(len(term) > 1 and any(categorical[at] for at in term) for term in terms):
        return [[(at, categorical[at]) for at in term] for term in terms]
    import formulaic

    # Which categories an interaction must drop depends on the other terms. Formulaic works that
    # out, and shows it in the names of the columns of a stand-in table with two of each.
    n_corners = max(2 ** sum(categorical[at] for at in term) for term in terms)
    limits.COLUMNS.check(n_corners, exact=False)
    kinds = {True: pd.Categorical([0, 1]), False: [0.0, 1.0]}
    stand_in = pd.DataFrame({f"f{at}": kinds[flag] for at, flag in enumerate(categorical)})
    algebra = " + ".join(":".join(f"f{at}" for at in term) for term in terms)
    columns = formulaic.Formula(algebra).get_model_matrix(stand_in).columns
    blocks = (tuple(re.findall(r"f(\d+)(\[T)?", name)) for name in columns if name != "Intercept")
    return [[(int(at), bool(reduced)) for at, reduced in block] for block in dict.fromkeys(blocks)]
