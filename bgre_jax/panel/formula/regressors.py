"""Evaluating a parsed formula on a panel's rows, to give the outcome and the design matrix.

`Evaluator` interprets one expression for all units at chosen steps. `LearnedFormula` remembers what
the fitted rows determined (categories, means, knots), so that later rows get the same columns.
Categories have treatment coding: a dummy for each but the base.
"""

import ast
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.calendar.steps import term_named
from bgre_jax.panel.formula import parsing
from bgre_jax.panel.formula.parsing import Expression, Formula, TransformState, call_parts, show
from bgre_jax.panel.messages import SHOWN, count, joined, listing, printable, quoted
from bgre_jax.panel.records import Records, as_floats
from bgre_jax.panel.table import by_code, label_text
from bgre_jax.panel.units import natural_order

UNSEEN = -1.0
"""The code of a category that the fitted data did not have."""


class Evaluated(NamedTuple):
    """The values of an expression by unit and step, NaN where missing."""

    grid: np.ndarray
    """Numbers, or codes into `levels`. A spline or polynomial basis has a third axis."""
    levels: pd.Index | None = None
    ordered: bool = False


@dataclass
class Evaluator:
    """An interpreter of checked syntax trees on the rows of a panel."""

    records: Records
    state: dict[str, TransformState]
    """What each transform has learned. Any other transform learns from `learning_steps`."""
    learning_steps: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    def __call__(self, node: ast.expr, steps: np.ndarray) -> Evaluated:
        """Evaluate at these steps. A lag evaluates at earlier steps, so it never spans a gap."""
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
                return self._apply(node, parsing.OPERATORS[type(op)], [operand], steps)
            case ast.Compare(left=left, ops=[op], comparators=[ast.Constant(value=str() as text)]):
                grid, names, _ = _as_labels(self(left, steps), left)
                assert names is not None
                same = grid == (names.get_indexer([label_text(text)])[0])
                return Evaluated(np.where(np.isnan(grid), np.nan, same == isinstance(op, ast.Eq)))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._apply(node, parsing.OPERATORS[type(op)], [left, right], steps)
        assert isinstance(node, ast.Call)
        try:
            return self._call(node, steps)
        except InputError:
            raise
        except (TypeError, ValueError, LookupError, OverflowError) as error:
            raise InputError(
                f"Cannot compute {_name(node)}: {printable(error)}. Check its arguments."
            ) from error

    def numbers(self, node: ast.expr, steps: np.ndarray) -> np.ndarray:
        """Evaluate an expression that must be one column of numbers."""
        grid, levels, _ = self(node, steps)
        if levels is not None or grid.ndim > 2:
            raise InputError(
                f"{_name(node)} is not one column of numbers, as the formula needs it to "
                "be. Use it as a term of its own."
            )
        return grid

    def _at_both(self, node: ast.expr, first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
        """Evaluate at two sets of steps at once, lest nested calls take exponential time."""
        steps, at = np.unique(np.concatenate([first, second]), return_inverse=True)
        grid = self.numbers(node, steps)
        return [grid[:, part] for part in np.split(at, [len(first)])]

    def _call(self, node: ast.Call, steps: np.ndarray) -> Evaluated:
        name, argument, options = call_parts(node)
        if name in ("lag", "I"):
            return self(argument, steps - options.get("k", 0))
        if name == "diff":
            return Evaluated(np.subtract(*self._at_both(argument, steps, steps - options["k"])))
        if name == "C":
            return _as_labels(self(argument, steps), argument)
        if name in parsing.ELEMENTWISE:
            return self._apply(node, parsing.ELEMENTWISE[name], [argument], steps, **options)
        state = self.state.setdefault(show(node), {})
        fitted, grid = self._at_both(argument, self.learning_steps[: 0 if state else None], steps)
        known = ~np.isnan(grid)
        width = int(options.get("df") or options.get("degree") or 1)
        require_memory(3.0 * width * grid.nbytes, _name(node), "Use fewer rows.")
        with np.errstate(all="ignore"):
            transform = parsing.STATEFUL[name](fitted[~np.isnan(fitted)], **options)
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
        """Apply an elementwise function. Missing values propagate; non-finite ones are errors."""
        grids = [self.numbers(argument, steps) for argument in arguments]
        unknown = np.logical_or.reduce([np.isnan(grid) for grid in grids])
        with np.errstate(all="ignore"):
            result = np.where(unknown, np.nan, np.asarray(function(*grids, **more), np.float64))
        problem, remedy = "is infinite or undefined", "Change the term, or blank those cells."
        if isinstance(node, ast.Call) and call_parts(node)[0] in ("log", "log2", "log10"):
            problem = "is the log of zero or less"
            remedy = f"Use log1p({_name(arguments[0])}), or blank those cells."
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
            raise InputError(f"{_name(node)} {problem} {where}. {remedy}")


def _name(node: ast.expr) -> str:
    return printable(show(node))


def _as_labels(values: Evaluated, node: ast.expr) -> Evaluated:
    """Treat values as categories: numbers become codes, and their texts the levels."""
    if values.levels is not None:
        return values
    if values.grid.ndim > 2:
        raise InputError(f"{_name(node)} has several columns, so it cannot be a category.")
    codes, numbers = pd.factorize(values.grid.ravel())
    grid = np.where(codes < 0, np.nan, codes).reshape(values.grid.shape)
    return Evaluated(grid, pd.Index(map(label_text, numbers.tolist()), dtype="str"))


class Regressor(NamedTuple):
    """A column of the design matrix: a product of (factor, category or basis column) pairs."""

    name: str
    parts: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class LearnedFormula:
    """A formula with what it learned from the fitted rows, in types that JSON can hold."""

    formula: Formula
    state: dict[str, TransformState]
    levels: tuple[tuple[str, ...] | None, ...]
    """Each factor's categories, with the base first, or None if the factor is numeric."""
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
        messages.COLUMNS.check(n_least, exact=all(len(term) == 1 for term in formula.terms))
        regressors: list[Regressor] = []
        for term in _code_terms(formula.terms, [names is not None for names in levels]):
            choices = [[(at, k) for k in range(reduced, sizes[at])] for at, reduced in term]
            messages.COLUMNS.check(len(regressors) + math.prod(map(len, choices)), exact=False)
            for parts in itertools.product(*choices):
                names = [
                    formula.factors[at].name + _suffix(levels[at], widths[at], k, reduced)
                    for (at, k), (_, reduced) in zip(parts, term, strict=True)
                ]
                regressors.append(Regressor(":".join(names), parts))
        return cls(formula, evaluate.state, tuple(levels), tuple(regressors))

    def factor(self, at: int, records: Records, steps: np.ndarray) -> np.ndarray:
        """Factor `at` by unit and step, as numbers or as codes of the fitted categories."""
        grid, names, _ = Evaluator(records, self.state)(self.formula.factors[at].tree, steps)
        if (fitted := self.levels[at]) is None or names is None:
            return grid
        codes = pd.Index(fitted, dtype="str").get_indexer(names).astype(np.float64)
        return by_code(codes, np.nan_to_num(grid, nan=-1).astype(np.int64), np.nan)

    def factors_of(self, columns: Sequence[int]) -> list[int]:
        """The positions of the factors that these regressors are products of."""
        return sorted({at for column in columns for at, _ in self.regressors[column].parts})

    def made_of_outcome(self, columns: np.ndarray, deepest: float = math.inf) -> list[str]:
        """Name the factors of these regressors that read the outcome at lags up to `deepest`."""
        own = {use.column for use in self.formula.outcome.uses if use.lag == 0}
        factors = [self.formula.factors[at] for at in self.factors_of(columns.tolist())]
        near = {f.name: {use.column for use in f.uses if use.lag <= deepest} for f in factors}
        return [name for name, read in near.items() if own and own <= read]

    @np.errstate(over="ignore", invalid="ignore")
    def matrix(self, records: Records, steps: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """These regressors by unit and step, NaN where a value is unknown or a category unseen."""
        shape = len(records.units), len(steps), len(columns)
        require_cells(*shape)
        x = np.ones(shape)
        for at in self.factors_of(columns):
            grid = self.factor(at, records, steps)
            taken = [dict(self.regressors[column].parts).get(at, -1) for column in columns]
            # Adjacent columns are filled as one block, since they are contiguous in memory.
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
    """The categories that occur where the outcome is `observed`, the base first; or None."""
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
    """List each block of columns as its factors, with whether each omits its base category."""
    if not any(len(term) > 1 and any(categorical[at] for at in term) for term in terms):
        return [[(at, categorical[at]) for at in term] for term in terms]
    import formulaic

    # Which categories an interaction must omit depends on the other terms. Let formulaic decide on
    # dummy data with two categories for each factor, and read the answer from its column names.
    n_corners = max(2 ** sum(categorical[at] for at in term) for term in terms)
    messages.COLUMNS.check(n_corners, exact=False)
    kinds = {True: pd.Categorical([0, 1]), False: [0.0, 1.0]}
    dummy_data = pd.DataFrame({f"f{at}": kinds[flag] for at, flag in enumerate(categorical)})
    algebra = " + ".join(":".join(f"f{at}" for at in term) for term in terms)
    columns = formulaic.Formula(algebra).get_model_matrix(dummy_data).columns
    blocks = (tuple(re.findall(r"f(\d+)(\[T)?", name)) for name in columns if name != "Intercept")
    return [[(int(at), bool(reduced)) for at, reduced in block] for block in dict.fromkeys(blocks)]


# Calendar terms: the names in a formula, such as ``month``, whose values the calendar gives


def with_calendar_terms(records: Records, formula: Formula) -> tuple[Records, list[str]]:
    """Mark the formula's calendar terms in the records, with notes on those that were assumed."""
    own = {*records.units.names, *(use.column for use in formula.outcome.uses)}
    terms, notes = {}, []
    for name in formula.columns:
        if name in own or not (term := term_named(name, records.calendar.spelling)):
            continue
        if name in records.columns:
            if (coding := _coding(records, name)) is not None:
                terms[name] = coding
        elif name not in records.time_names:
            terms[name] = ()
            notes.append(f"There is no column {quoted(name)}, so it is taken from the calendar.")
        elif records.time_names == (name,) and _is_season(records, formula, name):
            terms[name], shown = (), printable(name)
            notes.append(
                f"C({shown}) is taken to be the {term} as it recurs in the calendar. "
                f"For a category for each period, write C(I({shown}))."
            )
    return replace(records, calendar_terms=terms), notes


def _coding(records: Records, name: str) -> tuple[tuple[float, float], ...] | None:
    """The pairs (calendar value, column's value): empty if equal, None if they are unrelated."""
    values, labels = as_floats(records.columns[name])
    known = ~np.isnan(values)
    term = records.term(name, records.unit, records.step)
    if labels is None and known.any() and np.array_equal(term[known], values[known]):
        return ()
    pairs = pd.DataFrame({"term": term[known], "value": values[known]}).drop_duplicates()
    # Over a single year, any column that changes monthly would look like a function of the month.
    if pairs.empty or pairs.term.duplicated().any() or not _recurs(records, term):
        return None
    return tuple(pairs.itertuples(index=False, name=None))


def _recurs(records: Records, term: np.ndarray) -> bool:
    """Whether some unit returns to an earlier value of the term, as in a second year of months."""
    starts = np.append(True, (np.diff(term) != 0) | (np.diff(records.unit) != 0))
    return pd.MultiIndex.from_arrays([records.unit[starts], term[starts]]).has_duplicates


def _is_season(records: Records, formula: Formula, name: str) -> bool:
    """Whether the time column, named like a seasonal term, is used only as ``C(name)``."""
    using = (f.name for f in formula.factors if any(use.column == name for use in f.uses))
    is_category = all(re.fullmatch(rf"C\(`?{re.escape(name)}`?(, .*)?\)", shown) for shown in using)
    return is_category and _recurs(records, records.term(name, records.unit, records.step))
