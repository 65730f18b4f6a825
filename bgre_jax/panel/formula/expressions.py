"""The expressions that a formula may hold: the allow-list, applied to a syntax tree."""

import ast
import inspect
import keyword
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.formula.transforms import FUNCTIONS, OPERATORS
from bgre_jax.panel.messages import quoted
from bgre_jax.panel.table.cells import label_text

_WORD = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|(?<![\w.])[^\W\d][\w.\u0300-\u036f]*")
_SIGN = re.compile(r"('[^']*'|\"[^\"]*\")|\^|\s+")
_CONSTANTS = ("True", "False", "None")


class ColumnUse(NamedTuple):
    """A column that an expression reads, how far back, and as ``number``, ``label`` or ``any``."""

    column: str
    lag: int
    role: str


@dataclass(frozen=True)
class Expression:
    """A checked expression: its name as shown, its tree, and the columns that it reads."""

    name: str
    tree: ast.expr
    uses: tuple[ColumnUse, ...]


def parse_expression(source: str) -> Expression:
    """Parse a name, a call or arithmetic, and refuse what is not on the allow-list."""
    names: list[str] = []

    def stand_in(word: re.Match[str]) -> str:
        # Column names need not be Python's: `class`, `GDP (US$)` and gdp.pc are all names.
        if word[0][0] in "'\"" or word[0] in _CONSTANTS:
            return word[0].replace("\\", "\\\\")
        names.append(label_text(word[0].strip("`")))
        return f" _{len(names) - 1} "

    try:
        named = _WORD.sub(stand_in, source)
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
    level: list[ast.AST] = [tree]
    for _ in range(250):  # Evaluation recurses, so a long chain of operators has to end.
        for node in level:
            if isinstance(node, ast.Name):
                node.id = names[int(node.id[1:])]
            elif isinstance(node, ast.keyword) and node.arg:
                node.arg = names[int(node.arg[1:])]
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError("A term of the formula is too long. Compute it as a column first.")


def show(tree: ast.expr) -> str:
    """An expression as users write it, with backticks where a name needs them."""
    return ast.unparse(_with_backticks(tree))


def _with_backticks(node: Any) -> Any:
    if isinstance(node, ast.Name):
        plain = node.id.replace(".", "_").isidentifier() and not keyword.iskeyword(node.id)
        return ast.Name(node.id if plain else f"`{node.id}`")
    if isinstance(node, ast.AST):
        return type(node)(**{name: _with_backticks(part) for name, part in ast.iter_fields(node)})
    return list(map(_with_backticks, node)) if isinstance(node, list) else node


def call_parts(call: ast.Call) -> tuple[str, ast.expr, dict[str, Any]]:
    """A call's function, its first argument, and its other arguments, which are constants."""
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
    """The columns that a tree reads. Any node that is not named here is refused."""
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
        k = limits.LAGS.check_count(f"In {name}(), k", options["k"], 0)
        inner = dict.fromkeys(_uses(argument, role if name == "lag" else "number"))
        if name == "diff":
            yield from inner
        for use in inner:
            limits.LAGS.check(use.lag + k)
            yield use._replace(lag=use.lag + k)
    else:
        yield from _uses(argument, {"C": "label", "I": role}.get(name, "number"))
