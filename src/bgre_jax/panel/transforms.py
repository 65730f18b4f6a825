"""The functions and operators of formulas, on arrays in which NaN is an unknown value."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from bgre_jax.panel import limits

State = dict[str, Any]
"""What a transform has learned from the fitted data, in types that JSON holds."""

OPERATORS: dict[type, Callable[..., np.ndarray]] = {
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

ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "log": lambda x: np.log(x),
    "log1p": lambda x: np.log1p(x),
    "log2": lambda x: np.log2(x),
    "log10": lambda x: np.log10(x),
    "exp": lambda x: np.exp(x),
    "expm1": lambda x: np.expm1(x),
    "exp2": lambda x: np.exp2(x),
    "exp10": lambda x: np.power(10.0, x),
    "sqrt": lambda x: np.sqrt(x),
    "abs": lambda x: np.abs(x),
    "sign": lambda x: np.sign(x),
    "sin": lambda x: np.sin(x),
    "cos": lambda x: np.cos(x),
    "tanh": lambda x: np.tanh(x),
    "asinh": lambda x: np.arcsinh(x),
    "arcsinh": lambda x: np.arcsinh(x),
    "clip": lambda x, lower=None, upper=None: np.clip(x, lower, upper),
}

Learned = Callable[[np.ndarray, State], np.ndarray]


def _center(x: np.ndarray) -> Learned:
    return lambda values, state: (
        values - state.setdefault("mean", float(x.mean()) if len(x) else 0.0)
    )


def _scale(x: np.ndarray) -> Learned:
    def apply(values: np.ndarray, state: State) -> np.ndarray:
        spread = float(x.std(ddof=1)) if len(x) > 1 else 0.0
        return _center(x)(values, state) / state.setdefault("sd", spread or 1.0)

    return apply


def _poly(x: np.ndarray, degree: int = 1, raw: bool = False) -> Learned:
    limits.Limit(20, "powers in poly()", "Use a spline, bs().").check_count("degree", degree, 1)

    def apply(values: np.ndarray, state: State) -> np.ndarray:
        if raw:
            return values[:, None] ** np.arange(1, degree + 1)
        powers = np.vander(_scale(x)(values, state), degree + 1, increasing=True)
        if "basis" not in state:
            if len(np.unique(x)) <= degree:
                raise ValueError("the degree must be below the number of distinct values")
            triangle = np.linalg.qr(
                np.vander(_scale(x)(x, state), degree + 1, increasing=True), "r"
            )
            state["basis"] = (np.linalg.inv(triangle) * np.sign(np.diag(triangle))).tolist()
        return powers @ np.array(state["basis"])[:, 1:]

    return apply


def _spline(name: str, x: np.ndarray, **options: Any) -> Learned:
    from formulaic.transforms import TRANSFORMS

    limits.Limit(100, "columns in a spline", "Lower df.").check_count("df", options["df"], 1)

    def apply(values: np.ndarray, state: State) -> np.ndarray:
        if not state:
            TRANSFORMS[name](x, _state=state, **options)
            state.update({key: np.asarray(value).tolist() for key, value in state.items()})
        given = {key: np.array(v) if key == "constraints" else v for key, v in state.items()}
        columns = TRANSFORMS[name](np.append(values, given["knots"][0]), _state=given, **options)
        return np.column_stack(list(columns.values()))[:-1]

    return apply


def _bs(x: np.ndarray, df: int = 4, degree: int = 3) -> Learned:
    limits.Limit(20, "powers in bs()", "Lower the degree.").check_count("degree", degree, 0)
    return _spline("bs", x, df=df, degree=degree, extrapolation="extend")


def _cr(x: np.ndarray, df: int = 4) -> Learned:
    return _spline("cr", x, df=df, constraints="center")


LEARNED: dict[str, Callable[..., Learned]] = {
    "center": _center,
    "scale": _scale,
    "standardize": _scale,
    "poly": _poly,
    "bs": _bs,
    "cr": _cr,
}
"""Given the fitted values, each gives a function of any values and of a state that it fills."""

FUNCTIONS: dict[str, Callable[..., Any]] = {
    # The evaluator applies the first four itself: only their signatures are used.
    "lag": lambda x, k=1: x,
    "diff": lambda x, k=1: x,
    "C": lambda x, base=None: x,
    "I": lambda x: x,
    **ELEMENTWISE,
    **LEARNED,
}
