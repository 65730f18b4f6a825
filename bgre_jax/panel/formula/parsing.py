"""Parsing a formula into terms of checked expressions. Nothing in it is ever run as Python."""

import re
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.formula.expressions import Expression, parse_expression
from bgre_jax.panel.messages import printable, quoted

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_TOKEN = re.compile(rf"{_QUOTED}|[^\W\d][\w.\u0300-\u036f]*|\d+|%in%|\*\*|\S")
_OPERATORS = {"+", "-", "*", ":", "/", "**", "^", "%in%", "(", ")"}
_EXAMPLE = "Write it like 'log(y) ~ lag(x) + C(sector)', with `backticks` round unusual names."

_IDLE = {
    "**": "A power of {0}, or its product with itself, adds no term: between terms, ^ and * make "
    "interactions. For its square, write I({0}^2).",
    "-": "'- {0}' removes a term that the formula does not have. For a difference, write I(a - b).",
}


@dataclass(frozen=True)
class Formula:
    """An outcome and the terms that explain it. A term is a product of `factors`, by position.

    `notes` point out what has no effect, and was likely meant as arithmetic.
    """

    text: str
    outcome: Expression
    factors: tuple[Expression, ...]
    terms: tuple[tuple[int, ...], ...]
    notes: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that either side reads, the outcome's first."""
        sides = (self.outcome, *self.factors)
        return tuple(dict.fromkeys(use.column for side in sides for use in side.uses))


def parse_formula(text: str) -> Formula:
    """Parse a formula, refusing anything outside the list of allowed functions and operators."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, not {type(text).__name__}. {_EXAMPLE}")
    limits.FORMULA_LENGTH.check(len(text))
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
    terms, idle = _expand(text, skeleton)
    used = list(dict.fromkeys(factor for term in terms for factor in term))
    renumbered = tuple(tuple(map(used.index, term)) for term in terms)
    notes = [_IDLE[operator].format(printable(factors[at].name)) for operator, at in idle]
    kept = tuple(factors[at] for at in used)
    formula = Formula(text, outcome, kept, renumbered, tuple(dict.fromkeys(notes)))
    _refuse_outcome_on_the_right(formula)
    return formula


def _malformed(text: str, reason: str) -> InputError:
    return InputError(f"Cannot read the formula {quoted(text)}: {reason}. {_EXAMPLE}")


def _depths(tokens: list[re.Match[str]]) -> list[int]:
    """How many brackets are open after each token."""
    return list(accumulate((token[0] in "([{") - (token[0] in ")]}") for token in tokens))


def _check_brackets(text: str, tokens: list[re.Match[str]]) -> None:
    for token, depth in zip(tokens, depths := _depths(tokens), strict=True):
        if depth < 0 or token[0] in ("`", "'", '"'):
            raise _malformed(text, f"{token[0]} at character {token.start() + 1} has no partner")
    limits.FORMULA_DEPTH.check(max(depths, default=0))
    if any(depths[-1:]):
        raise _malformed(text, "a bracket is not closed")


def _split_factors(text: str, side: str) -> tuple[list[str], list[Expression]]:
    """Put ``f0``, ``f1``, ... in place of each name or call, leaving the algebra of terms."""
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
    """The terms of the right side, and each operator that had no effect on a factor."""
    algebra = " ".join(skeleton)
    if re.fullmatch(r"(f\d+|1)( \+ (f\d+|1))*", algebra):  # A plain sum needs no library.
        terms = [(int(word[1:]),) for word in dict.fromkeys(skeleton) if word[0] == "f"]
        limits.COLUMNS.check(len(terms), exact=False)
        return [*terms], []
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    idle: list[tuple[str, int]] = []
    try:
        expanded = _terms(DefaultFormulaParser().get_ast(algebra.replace("^", "**")), idle)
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
    limits.COLUMNS.check(len(products), exact=False)
    return [tuple(int(word[1:]) for word in product) for product in products], idle


def _terms(node: Any, idle: list[tuple[str, int]]) -> Any:
    """Expand formulaic's tree one operator at a time, since terms can multiply exponentially."""
    pending = []
    while len(getattr(node, "args", ())) == 2:  # A long sum is too deep for recursion.
        pending.append(node)
        node = node.args[0]
    if hasattr(node, "args"):
        terms = node.operator.to_terms(*(_terms(argument, idle) for argument in node.args))
    else:
        terms = node.to_terms()
    for node in reversed(pending):
        symbol, left, right = node.operator.symbol, terms, _terms(node.args[1], idle)
        if symbol == "**":
            (power,) = (int(str(term)) for term in right)
            if power not in range(1, 21):
                raise ValueError("no such power")
            for _ in range(power - 1):
                _check_work(len(terms), len(terms) * len(left))
                terms = type(left)(one * other for one in terms for other in left)
        else:
            _check_work(len(left), 0 if symbol in "+-" else len(left) * len(right))
            terms = node.operator.to_terms(left, right)
        if symbol == "-":
            idle += [("-", at) for term in right if term not in left for at in _alone(term)]
        elif len(left) == 1 and (power > 1 if symbol == "**" else symbol in "*:" and left == right):
            idle += [("**", at) for term in left for at in _alone(term)]
    return terms


def _alone(term: Any) -> list[int]:
    """The position of a term's factor, if it has just one."""
    return [int(str(term)[1:])] if re.fullmatch(r"f\d+", str(term)) else []


def _check_work(n_terms: int, n_products: int) -> None:
    """Stop an expansion that has outgrown the limit by more than later terms could take away."""
    if n_terms > 2 * limits.COLUMNS.most or n_products > 50 * limits.COLUMNS.most:
        limits.COLUMNS.check(limits.COLUMNS.most + 1, exact=False)


def _refuse_outcome_on_the_right(formula: Formula) -> None:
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
