"""Parsing a model formula in the notation of Wilkinson and Rogers (1973), as R uses it.

The right side is a sum of *terms*, and a term is a product of *factors*, such as ``x`` or
``lag(log(x))``. Each factor is parsed into a Python syntax tree and checked against an allow-list,
but never run as Python, so the formula of a saved fit is safe to load. The operators between
factors are expanded by formulaic, which sees only the placeholders ``f0``, ``f1``, and so on.
"""

import ast
import inspect
import keyword
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.messages import printable, quoted
from bgre_jax.panel.table import label_text

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_WORD = re.compile(rf"{_QUOTED}|(?<![\w.])[^\W\d][\w.\u0300-\u036f]*")

_TOKEN = re.compile(rf"{_QUOTED}|[^\W\d][\w.\u0300-\u036f]*|\d+|%in%|\*\*|\S")
_SIGN = re.compile(r"('[^']*'|\"[^\"]*\")|\^|\s+")
_CONSTANTS = ("True", "False", "None")
_OPERATORS = {"+", "-", "*", ":", "/", "**", "^", "%in%", "(", ")"}
_EXAMPLE = "Write it like 'log(y) ~ lag(x) + C(sector)', with `backticks` round unusual names."

_NO_EFFECT = {
    "**": "A power of {0}, or its product with itself, adds no term: between terms, ^ and * make "
    "interactions. For its square, write I({0}^2).",
    "-": "'- {0}' removes a term that the formula does not have. For a difference, write I(a - b).",
}


class ColumnUse(NamedTuple):
    """A column that an expression reads, its lag, and its role: number, label or any."""

    column: str
    lag: int
    role: str


@dataclass(frozen=True)
class Expression:
    """A checked expression: its display name, its syntax tree, and the columns that it reads."""

    name: str
    tree: ast.expr
    uses: tuple[ColumnUse, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Each of its `terms` lists the positions of the `factors` it multiplies."""

    text: str
    outcome: Expression
    factors: tuple[Expression, ...]
    terms: tuple[tuple[int, ...], ...]
    notes: tuple[str, ...] = ()
    """Notes on operators that had no effect, and were probably meant as arithmetic."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that either side reads, the outcome's first."""
        sides = (self.outcome, *self.factors)
        return tuple(dict.fromkeys(use.column for side in sides for use in side.uses))


def parse_formula(text: str) -> Formula:
    """Parse a formula, refusing anything outside the list of allowed functions and operators."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, not {type(text).__name__}. {_EXAMPLE}")
    messages.FORMULA_LENGTH.check(len(text))
    tokens = list(_TOKEN.finditer(text))
    _check_brackets(text, tokens)
    tildes = [token.start() for token in tokens if token[0] == "~"]
    left, right = (text[: tildes[0]], text[tildes[0] + 1 :]) if tildes else (text, "1")
    if len(tildes) > 1 or not left.strip() or not right.strip():
        raise _malformed(text, "it needs one outcome, and terms after one '~' if it has any")
    if re.fullmatch(r"[\w.]+(\s*\+\s*[\w.]*[^\W\d][\w.]*)+", left.strip()):
        raise _malformed(text, "it needs one outcome (for a sum, write I(a + b))")
    outcome = parse_expression(left)
    if not outcome.uses:
        raise _malformed(text, "its left side names no column")
    skeleton, factors = _split_factors(text, right)
    terms, no_effect = _expand(text, skeleton)
    used = list(dict.fromkeys(factor for term in terms for factor in term))
    renumbered = tuple(tuple(map(used.index, term)) for term in terms)
    notes = [_NO_EFFECT[operator].format(printable(factors[at].name)) for operator, at in no_effect]
    kept = tuple(factors[at] for at in used)
    formula = Formula(text, outcome, kept, renumbered, tuple(dict.fromkeys(notes)))
    _check_factors(formula)
    return formula


def _malformed(text: str, reason: str) -> InputError:
    return InputError(f"Cannot read the formula {quoted(text)}: {reason}. {_EXAMPLE}")


def _depths(tokens: list[re.Match[str]]) -> list[int]:
    """How many brackets are open after each token."""
    return list(accumulate((token[0] in "([{") - (token[0] in ")]}") for token in tokens))


def _check_brackets(text: str, tokens: list[re.Match[str]]) -> None:
    for token, depth in zip(tokens, depths := _depths(tokens), strict=True):
        if depth < 0 or token[0] in ("`", "'", '"'):
            raise _malformed(text, f"{token[0]} at character {token.start() + 1} is unmatched")
    messages.FORMULA_DEPTH.check(max(depths, default=0))
    if any(depths[-1:]):
        raise _malformed(text, "a bracket is not closed")


def _split_factors(text: str, side: str) -> tuple[list[str], list[Expression]]:
    """Replace each factor by ``f0``, ``f1``, ... Return the resulting tokens and the factors."""
    tokens, skeleton, at = list(_TOKEN.finditer(side)), [], 0
    depths = _depths(tokens)
    factors: dict[str, Expression] = {}
    while at < len(tokens):
        word, last = tokens[at][0], at
        if word in _OPERATORS or word.isdecimal():
            skeleton.append(word)
        elif word[0] in "`{_" or word[0].isalpha():
            if word == "{" or (at + 1 < len(tokens) and tokens[at + 1][0] == "("):
                last = depths.index(depths[at] - (word == "{"), at + 1)
            source = side[tokens[at].start() : tokens[last].end()]
            factor = parse_expression(f"I({source[1:-1]})" if word == "{" else source)
            factors.setdefault(factor.name, factor)
            skeleton.append(f"f{list(factors).index(factor.name)}")
        else:
            raise _malformed(text, f"{quoted(word)} has no meaning between terms")
        at = last + 1
    return skeleton, list(factors.values())


def _expand(text: str, skeleton: list[str]) -> tuple[list[tuple[int, ...]], list[tuple[str, int]]]:
    """Expand the right side into terms. Also list each (operator, factor) that had no effect."""
    algebra = " ".join(skeleton)
    if re.fullmatch(r"(f\d+|1)( \+ (f\d+|1))*", algebra):  # Avoid a slow import.
        terms = [(int(word[1:]),) for word in dict.fromkeys(skeleton) if word[0] == "f"]
        messages.COLUMNS.check(len(terms), exact=False)
        return [*terms], []
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    no_effect: list[tuple[str, int]] = []
    try:
        tree = DefaultFormulaParser().get_ast(algebra.replace("^", "**"))
        expanded = _expand_tree(tree, no_effect)
    except InputError:
        raise
    except (ValueError, TypeError, RecursionError, FormulaicError) as error:
        raise _malformed(text, "its terms and operators do not fit together") from error
    products = [[factor.expr for factor in term.factors] for term in expanded]
    if ["1"] not in products:
        raise _malformed(text, "the intercept comes from the model, so leave out '0 +' and '- 1'")
    products.remove(["1"])
    if any(word[0] != "f" for product in products for word in product):
        raise _malformed(text, "a number is not a term (for arithmetic, write I(2 * x))")
    messages.COLUMNS.check(len(products), exact=False)
    return [tuple(int(word[1:]) for word in product) for product in products], no_effect


def _expand_tree(node: Any, no_effect: list[tuple[str, int]]) -> Any:
    """Expand formulaic's tree an operator at a time, to stop exponential growth of the terms."""
    pending = []
    while len(getattr(node, "args", ())) == 2:  # A long sum is too deep for recursion.
        pending.append(node)
        node = node.args[0]
    if hasattr(node, "args"):
        terms = node.operator.to_terms(*(_expand_tree(part, no_effect) for part in node.args))
    else:
        terms = node.to_terms()
    for node in reversed(pending):
        symbol, left, right = node.operator.symbol, terms, _expand_tree(node.args[1], no_effect)
        if symbol == "**":
            (power,) = (int(str(term)) for term in right)
            if power not in range(1, 21):
                raise ValueError("no such power")
            for _ in range(power - 1):
                _check_expansion(len(terms), len(terms) * len(left))
                terms = type(left)(one * other for one in terms for other in left)
        else:
            _check_expansion(len(left), 0 if symbol in "+-" else len(left) * len(right))
            terms = node.operator.to_terms(left, right)
        if symbol == "-":
            no_effect += [
                ("-", at) for term in right if term not in left for at in _sole_factor(term)
            ]
        elif len(left) == 1 and (power > 1 if symbol == "**" else symbol in "*:" and left == right):
            no_effect += [("**", at) for term in left for at in _sole_factor(term)]
    return terms


def _sole_factor(term: Any) -> list[int]:
    """The position of a term's only factor as a list, which is empty for any other term."""
    return [int(str(term)[1:])] if re.fullmatch(r"f\d+", str(term)) else []


def _check_expansion(n_terms: int, n_products: int) -> None:
    """Stop an expansion that is too far above the limit for later subtractions to rescue it."""
    if n_terms > 2 * messages.COLUMNS.most or n_products > 50 * messages.COLUMNS.most:
        messages.COLUMNS.check(messages.COLUMNS.most + 1, exact=False)


def _check_factors(formula: Formula) -> None:
    """Refuse a factor that reads no column, or that reads the outcome of the same period."""
    own = {use.column for use in formula.outcome.uses if use.lag == 0}
    for factor in formula.factors:
        current = {use.column for use in factor.uses if use.lag == 0}
        if not factor.uses:
            raise _malformed(formula.text, f"the term {printable(factor.name)} names no column")
        if own and own <= current:
            raise InputError(
                f"The term {printable(factor.name)} holds the outcome of the same period, which "
                "is unknown when it is forecast. Remove it: the model adds the outcome's own lags."
            )


# One expression, checked against the allow-list


def parse_expression(source: str) -> Expression:
    """Parse a name, a call or arithmetic, and refuse what is not on the allow-list."""
    names: list[str] = []

    def placeholder(word: re.Match[str]) -> str:
        # Column names such as `class`, `GDP (US$)` and gdp.pc are not valid in Python.
        if word[0][0] in "'\"" or word[0] in _CONSTANTS:
            return word[0].replace("\\", "\\\\")
        names.append(label_text(word[0].strip("`")))
        return f" _{len(names) - 1} "

    try:
        named = _WORD.sub(placeholder, source)
        python = _SIGN.sub(lambda sign: "**" if sign[0] == "^" else sign[1] or " ", named)
        tree = ast.parse(python.strip(), mode="eval").body
        _restore_names(tree, names)
        uses = tuple(dict.fromkeys(_uses(tree, "any")))
        return Expression(tree.id if isinstance(tree, ast.Name) else show(tree), tree, uses)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError, LookupError) as error:
        raise InputError(
            f"Cannot read {quoted(source.strip())} in the formula. Check its brackets and commas, "
            "and put `backticks` round a name with spaces or signs."
        ) from error


def _restore_names(tree: ast.expr, names: list[str]) -> None:
    """Put the names back in place of the placeholders ``_0``, ``_1``, ..."""
    level: list[ast.AST] = [tree]
    for _ in range(250):  # Limit the tree's depth, since evaluation is recursive.
        for node in level:
            if isinstance(node, ast.Name):
                node.id = names[int(node.id[1:])]
            elif isinstance(node, ast.keyword) and node.arg:
                node.arg = names[int(node.arg[1:])]
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError("A term of the formula is too long. Compute it as a column first.")


def show(tree: ast.expr) -> str:
    """An expression as the user would write it, with backticks where a name needs them."""
    return ast.unparse(_with_backticks(tree))


def _with_backticks(node: Any) -> Any:
    if isinstance(node, ast.Name):
        plain = node.id.replace(".", "_").isidentifier() and not keyword.iskeyword(node.id)
        return ast.Name(node.id if plain else f"`{node.id}`")
    if isinstance(node, ast.AST):
        return type(node)(**{name: _with_backticks(part) for name, part in ast.iter_fields(node)})
    return list(map(_with_backticks, node)) if isinstance(node, list) else node


def call_parts(call: ast.Call) -> tuple[str, ast.expr, dict[str, Any]]:
    """Split a call into the function's name, its first argument, and its constant options."""
    name = call.func.id if isinstance(call.func, ast.Name) else show(call.func)
    name = name.removeprefix("np.")
    if name not in FUNCTIONS:
        raise InputError(
            f"The formula calls {quoted(name)}, which is not allowed. Use "
            f"{', '.join(FUNCTIONS)}, or compute the term as a column first. "
            "If this is a column's name, put `backticks` round it."
        )
    signature = inspect.signature(FUNCTIONS[name])
    try:
        keywords = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
        options = signature.bind(call.args[0], *map(_constant, call.args[1:]), **keywords)
    except (TypeError, ValueError, IndexError) as error:
        usage = ", ".join(str(p.replace(annotation=p.empty)) for p in signature.parameters.values())
        raise InputError(
            f"Cannot read {quoted(show(call))} in the formula. Write {name}({usage}), with "
            "constants for all but the first argument."
        ) from error
    options.apply_defaults()
    return name, call.args[0], dict(list(options.arguments.items())[1:])


def _constant(node: ast.expr) -> Any:
    """A literal, or the base category of ``Treatment('a')`` as other libraries write it."""
    match node:
        case ast.Call(func=ast.Name(id="Treatment" | "contr.treatment"), args=args, keywords=words):
            (node,) = [*args, *(word.value for word in words)]
    return ast.literal_eval(node)


def _uses(node: ast.expr, role: str) -> Iterator[ColumnUse]:
    """The columns that a tree reads. This is the allow-list: any other kind of node is refused."""
    match node:
        case ast.Name(id=column):
            yield ColumnUse(column, 0, role)
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
            pass
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            yield from _uses(operand, "number")
        case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant(value=str())]):
            yield from _uses(left, "label")
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
            yield from _uses(left, "number")
            yield from _uses(right, "number")
        case ast.Call():
            yield from _call_uses(node, role)
        case _:
            raise InputError(
                f"{quoted(show(node))} is not allowed in a formula, which may hold columns, "
                "numbers, arithmetic, comparisons and the listed functions. "
                "Compute the term as a column first."
            )


def _call_uses(call: ast.Call, role: str) -> Iterator[ColumnUse]:
    name, argument, options = call_parts(call)
    if name in ("lag", "diff"):
        k = messages.LAGS.check_count(f"In {name}(), k", options["k"], 0)
        inner = dict.fromkeys(_uses(argument, role if name == "lag" else "number"))
        if name == "diff":
            yield from inner
        for use in inner:
            messages.LAGS.check(use.lag + k)
            yield use._replace(lag=use.lag + k)
    else:
        yield from _uses(argument, {"C": "label", "I": role}.get(name, "number"))


# The allowed operators and functions, on arrays in which NaN is a missing value


TransformState = dict[str, Any]
"""What a transform has learned from the fitted data, in types that JSON can hold."""

OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


def _of_one_argument(function: np.ufunc) -> Callable[..., np.ndarray]:
    """Hide a ufunc's other arguments, such as ``out``, from formulas."""
    return lambda x: function(x)


_FROM_NUMPY = (
    *("log", "log1p", "log2", "log10", "exp", "expm1", "exp2", "sqrt", "abs", "sign"),
    *("sin", "cos", "tanh", "asinh", "arcsinh"),
)
ELEMENTWISE: dict[str, Any] = {
    **{name: _of_one_argument(getattr(np, name)) for name in _FROM_NUMPY},
    "exp10": lambda x: np.power(10.0, x),
    "clip": lambda x, lower=-np.inf, upper=np.inf: np.clip(x, float(lower), float(upper)),
}

Transform = Callable[[np.ndarray, TransformState], np.ndarray]


def _center(x: np.ndarray) -> Transform:
    mean = float(x.mean()) if len(x) else 0.0
    return lambda values, state: values - state.setdefault("mean", mean)


def _scale(x: np.ndarray, ddof: int = 1) -> Transform:
    spread = float(x.std(ddof=ddof)) if len(x) > ddof else 0.0
    return lambda values, state: _center(x)(values, state) / state.setdefault("sd", spread or 1.0)


def _poly(x: np.ndarray, degree: int = 1, raw: bool = False) -> Transform:
    """Raw powers, or polynomials that are orthonormal on `x`, from a QR factorisation."""
    messages.Limit(20, "powers in poly()", "Use a spline, bs().").check_count("degree", degree, 1)

    def apply(values: np.ndarray, state: TransformState) -> np.ndarray:
        if raw:
            return values[:, None] ** np.arange(1, degree + 1)
        powers = np.vander(_scale(x)(values, state), degree + 1, increasing=True)
        if "basis" not in state:
            if len(np.unique(x)) <= degree:
                raise ValueError("the degree must be below the number of distinct values")
            fitted = np.vander(_scale(x)(x, state), degree + 1, increasing=True)
            triangle = np.linalg.qr(fitted, "r")
            state["basis"] = (np.linalg.inv(triangle) * np.sign(np.diag(triangle))).tolist()
        return powers @ np.array(state["basis"])[:, 1:]

    return apply


def _spline(name: str, x: np.ndarray, **options: Any) -> Transform:
    """Formulaic's B-spline (``bs``) or natural cubic spline (``cr``), with knots from `x`."""
    from formulaic.transforms import TRANSFORMS

    messages.Limit(100, "columns in a spline", "Lower df.").check_count("df", options["df"], 1)

    def apply(values: np.ndarray, state: TransformState) -> np.ndarray:
        if not state:
            TRANSFORMS[name](x, _state=state, **options)
            state.update({key: np.asarray(value).tolist() for key, value in state.items()})
        given = {key: np.array(v) if key == "constraints" else v for key, v in state.items()}
        columns = TRANSFORMS[name](np.append(values, given["knots"][0]), _state=given, **options)
        return np.column_stack(list(columns.values()))[:-1]

    return apply


def _bs(x: np.ndarray, df: int = 4, degree: int = 3) -> Transform:
    messages.Limit(20, "powers in bs()", "Lower the degree.").check_count("degree", degree, 0)
    return _spline("bs", x, df=df, degree=degree, extrapolation="extend")


STATEFUL: dict[str, Any] = {
    "center": _center,
    "scale": _scale,
    "standardize": lambda x, ddof=0: _scale(x, ddof),
    "poly": _poly,
    "bs": _bs,
    "cr": lambda x, df=4: _spline("cr", x, df=df, constraints="center"),
}
"""Each takes the fitted data, and returns a `Transform` of values that fills in an empty state."""

FUNCTIONS: dict[str, Any] = {
    # Of these four only the signatures are used: the evaluator applies them itself.
    "lag": lambda x, k=1: x,
    "diff": lambda x, k=1: x,
    "C": lambda x, base=None: x,
    "I": lambda x: x,
    **ELEMENTWISE,
    **STATEFUL,
}
"""Every function that a formula may call."""
