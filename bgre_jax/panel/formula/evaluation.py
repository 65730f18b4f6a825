"""Computing a formula's expressions for every unit at chosen steps."""

import ast
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax._runtime.limits import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel.formula import transforms
from bgre_jax.panel.formula.expressions import call_parts, show
from bgre_jax.panel.messages import SHOWN, count, joined, printable, quoted
from bgre_jax.panel.records import Records
from bgre_jax.panel.table.cells import label_text


class Evaluated(NamedTuple):
    """An expression by unit and step, NaN where unknown.

    A basis has a third axis. Categories are positions in `levels`, which may be `ordered`.
    """

    grid: np.ndarray
    levels: pd.Index | None = None
    ordered: bool = False


@dataclass
class Evaluator:
    """Walks checked syntax trees over the rows of a panel.

    Attributes
    ----------
    state
        What each transform has learned. One that is not here yet learns from `learning_steps`.
    """

    records: Records
    state: dict[str, transforms.TransformState]
    learning_steps: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    def __call__(self, node: ast.expr, steps: np.ndarray) -> Evaluated:
        """Evaluate at these steps. A lag is an evaluation at earlier ones, so it crosses no gap."""
        match node:
            case ast.Name(id=name):
                ordered = getattr(self.records.columns.get(name), "ordered", False)
                grid, levels = self.records.grid(name, steps)
                self._refuse(np.isinf(grid), node, steps, "is infinite", "Blank those cells.")
                return Evaluated(grid, levels, ordered)
            case ast.Constant(value=int() | float() as number):
                shape = len(self.records.units), len(steps)
                return Evaluated(np.broadcast_to(float(number), shape))
            case ast.UnaryOp(op, operand):
                return self._apply(node, transforms.OPERATORS[type(op)], [operand], steps)
            case ast.Compare(left=left, ops=[op], comparators=[ast.Constant(value=str() as text)]):
                grid, names, _ = as_labels(self(left, steps), left)
                assert names is not None
                same = grid == (names.get_indexer([label_text(text)])[0])
                return Evaluated(np.where(np.isnan(grid), np.nan, same == isinstance(op, ast.Eq)))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._apply(node, transforms.OPERATORS[type(op)], [left, right], steps)
        assert isinstance(node, ast.Call)
        try:
            return self._call(node, steps)
        except InputError:
            raise
        except (TypeError, ValueError, LookupError, OverflowError) as error:
            raise InputError(
                f"Cannot compute {printable(show(node))}: {printable(error)}. Check its arguments."
            ) from error

    def numbers(self, node: ast.expr, steps: np.ndarray) -> np.ndarray:
        """Evaluate an expression that must be one column of numbers."""
        grid, levels, _ = self(node, steps)
        if levels is not None or grid.ndim > 2:
            raise InputError(
                f"{printable(show(node))} is not one column of numbers, as the formula needs it to "
                "be. Use it as a term of its own."
            )
        return grid

    def _twice(self, node: ast.expr, first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
        """Evaluate at two sets of steps in one go, or nested calls would take exponential time."""
        steps, at = np.unique(np.concatenate([first, second]), return_inverse=True)
        grid = self.numbers(node, steps)
        return [grid[:, part] for part in np.split(at, [len(first)])]

    def _call(self, node: ast.Call, steps: np.ndarray) -> Evaluated:
        name, argument, options = call_parts(node)
        if name in ("lag", "I"):
            return self(argument, steps - options.get("k", 0))
        if name == "diff":
            return Evaluated(np.subtract(*self._twice(argument, steps, steps - options["k"])))
        if name == "C":
            return as_labels(self(argument, steps), argument)
        if name in transforms.ELEMENTWISE:
            return self._apply(node, transforms.ELEMENTWISE[name], [argument], steps, **options)
        state = self.state.setdefault(show(node), {})
        fitted, grid = self._twice(argument, self.learning_steps[: 0 if state else None], steps)
        known = ~np.isnan(grid)
        width = int(options.get("df") or options.get("degree") or 1)
        require_memory(3.0 * width * grid.nbytes, printable(show(node)), "Use fewer rows.")
        with np.errstate(all="ignore"):
            transform = transforms.LEARNED[name](fitted[~np.isnan(fitted)], **options)
            columns = transform(grid[known], state)
        result = np.full(grid.shape + columns.shape[1:], np.nan)
        result[known] = columns
        finite = np.isfinite(result).all(axis=tuple(range(2, result.ndim)))
        self._refuse(known & ~finite, node, steps, "overflows", "Rescale the column.")
        return Evaluated(result)

    def _apply(
        self,
        node: ast.expr,
        function: Any,
        arguments: list[ast.expr],
        steps: np.ndarray,
        **more: Any,
    ) -> Evaluated:
        grids = [self.numbers(argument, steps) for argument in arguments]
        unknown = np.logical_or.reduce([np.isnan(grid) for grid in grids])
        with np.errstate(all="ignore"):
            result = np.where(unknown, np.nan, np.asarray(function(*grids, **more), np.float64))
        problem, remedy = "is infinite or undefined", "Change the term, or blank those cells."
        if isinstance(node, ast.Call) and call_parts(node)[0] in ("log", "log2", "log10"):
            problem = "is the log of zero or less"
            remedy = f"Use log1p({printable(show(arguments[0]))}), or blank those cells."
        self._refuse(~unknown & ~np.isfinite(result), node, steps, problem, remedy)
        return Evaluated(result)

    def _refuse(
        self, bad: np.ndarray, node: ast.expr, steps: np.ndarray, problem: str, remedy: str
    ) -> None:
        if bad.any():
            unit, at = np.nonzero(bad)
            first = self.records.keys(unit[:SHOWN], steps[at[:SHOWN]])
            places = joined(map(quoted, first.itertuples(index=False, name=None)), len(unit))
            where = f"in {count(len(unit), 'row')}: {places}"
            raise InputError(f"{printable(show(node))} {problem} {where}. {remedy}")


def as_labels(values: Evaluated, node: ast.expr) -> Evaluated:
    """Values as positions among their labels, whether they were labels or numbers."""
    if values.levels is not None:
        return values
    if values.grid.ndim > 2:
        raise InputError(
            f"{printable(show(node))} has several columns, so it cannot be a category."
        )
    codes, numbers = pd.factorize(values.grid.ravel())
    grid = np.where(codes < 0, np.nan, codes).reshape(values.grid.shape)
    return Evaluated(grid, pd.Index(map(label_text, numbers.tolist()), dtype="str"))
