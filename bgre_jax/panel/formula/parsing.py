"""Parsing a formula into terms of checked expressions. Nothing in it is ever run as Python."""

import ast
import re
from dataclasses import dataclass

from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.formula.expressions import Expression, parse_expression
from bgre_jax.panel.messages import printable, quoted

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_TOKEN = re.compile(rf"{_QUOTED}|[^\W\d][\w.\u0300-\u036f]*|\d+|%in%|\*\*|\S")
_OPERATORS = {"+", "-", "*", ":", "/", "**", "^", "%in%", "(", ")"}
_EXAMPLE = "Write it like 'log(y) ~ lag(x) + C(sector)', with `backticks` round unusual names."


@dataclass(frozen=True)
class Formula:
    """An outcome and the terms that explain it. A term is a product of `factors`, by position."""

    text: str
    outcome: Expression
    factors: tuple[Expression, ...]
    terms: tuple[tuple[int, ...], ...]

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
    terms = _expand(text, skeleton)
    used = list(dict.fromkeys(factor for term in terms for factor in term))
    renumbered = tuple(tuple(map(used.index, term)) for term in terms)
    formula = Formula(text, outcome, tuple(factors[at] for at in used), renumbered)
    _refuse_outcome_on_the_right(formula)
    return formula


def _malformed(text: str, reason: str) -> InputError:
    return InputError(f"Cannot read the formula {quoted(text)}: {reason}. {_EXAMPLE}")


def _check_brackets(text: str, tokens: list[re.Match[str]]) -> None:
    depth = deepest = 0
    for token in tokens:
        depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
        deepest = max(deepest, depth)
        if depth < 0 or token[0] in ("`", "'", '"'):
            raise _malformed(text, f"{token[0]} at character {token.start() + 1} has no partner")
    limits.FORMULA_DEPTH.check(deepest)
    if depth:
        raise _malformed(text, "a bracket is not closed")


def _split_factors(text: str, side: str) -> tuple[list[str], list[Expression]]:
    """Put ``f0``, ``f1``, ... in place of each name or call, leaving the algebra of terms."""
    tokens, skeleton, at = list(_TOKEN.finditer(side)), [], 0
    factors: dict[str, Expression] = {}
    positions: dict[str, int] = {}
    while at < len(tokens):
        word, last = tokens[at][0], at
        if word in _OPERATORS or word.isdecimal():
            skeleton.append(word)
        elif word[0] in "`{_" or word[0].isalpha():
            if word == "{" or (at + 1 < len(tokens) and tokens[at + 1][0] == "("):
                last = _closing(tokens, at + (word != "{"))
            source = side[tokens[at].start() : tokens[last].end()]
            factor = parse_expression(f"I({source[1:-1]})" if word == "{" else source)
            factors.setdefault(factor.name, factor)
            skeleton.append(f"f{positions.setdefault(factor.name, len(positions))}")
        else:
            raise _malformed(text, f"{quoted(word)} has no meaning between terms")
        at = last + 1
    return skeleton, list(factors.values())


def _closing(tokens: list[re.Match[str]], opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at][0] in ("(", "[", "{")) - (tokens[at][0] in (")", "]", "}"))
        if depth == 0:
            break
    return at


def _expand(text: str, skeleton: list[str]) -> list[tuple[int, ...]]:
    """The terms of the right side. A plain sum is its own expansion, and needs no library."""
    algebra = " ".join(skeleton)
    if re.fullmatch(r"(f\d+|1)( \+ (f\d+|1))*", algebra):
        terms = [(int(word[1:]),) for word in dict.fromkeys(skeleton) if word[0] == "f"]
        limits.COLUMNS.check(len(terms))
        return [*terms]
    import formulaic

    try:
        limits.COLUMNS._replace(most=50 * limits.COLUMNS.most).check(_most_terms(skeleton))
        parsed = formulaic.Formula(algebra.replace("^", "**"), _ordering="none")
    except (SyntaxError, RecursionError, formulaic.errors.FormulaicError) as error:
        raise _malformed(text, "its terms and operators do not fit together") from error
    products = [[factor.expr for factor in term.factors] for term in parsed]
    if ["1"] not in products:
        raise _malformed(text, "the intercept comes from the model, so leave out '0 +' and '- 1'")
    products.remove(["1"])
    if any(word[0] != "f" for product in products for word in product):
        raise _malformed(text, "a number is not a term (for arithmetic, write I(2 * x))")
    limits.COLUMNS.check(len(products))
    return [tuple(int(word[1:]) for word in product) for product in products]


def _most_terms(skeleton: list[str]) -> int:
    """A bound on the work of expanding the terms, which can grow exponentially with their text."""

    def most(node: ast.expr) -> int:
        total = 0
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            total, node = total + most(node.right), node.left
        if isinstance(node, ast.UnaryOp):
            return total + most(node.operand)
        if not isinstance(node, ast.BinOp):
            if not isinstance(node, ast.Name | ast.Constant):
                raise SyntaxError
            return total + 1
        left, right = most(node.left), most(node.right)
        if isinstance(node.op, ast.Pow):
            if not (isinstance(node.right, ast.Constant) and node.right.value in range(1, 21)):
                raise SyntaxError
            return total + min(left ** int(str(node.right.value)), 10**18)
        product = left * right + (0 if isinstance(node.op, ast.MatMult) else left + right)
        return total + min(product, 10**18)

    python = [{":": "@", "^": "**", "%in%": "*"}.get(word, word) for word in skeleton]
    return most(ast.parse(" ".join(python), mode="eval").body)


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
