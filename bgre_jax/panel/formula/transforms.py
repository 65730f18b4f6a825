"""The functions and operators of formulas, on arrays in which NaN is an unknown value."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from bgre_jax.panel import limits

TransformState = dict[str, Any]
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


def _of_one_argument(function: np.ufunc) -> Callable[..., np.ndarray]:
    """Hide a ufunc's other arguments, such as ``out``, from formulas."""
    return lambda x: function(x)


def _clip(x: np.ndarray, lower: float = -np.inf, upper: float = np.inf) -> np.ndarray:
    return np.clip(x, float(lower), float(upper))


_FROM_NUMPY = (
    *("log", "log1p", "log2", "log10", "exp", "expm1", "exp2", "sqrt", "abs", "sign"),
    *("sin", "cos", "tanh", "asinh", "arcsinh"),
)
ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    **{name: _of_one_argument(getattr(np, name)) for name in _FROM_NUMPY},
    "exp10": lambda x: np.power(10.0, x),
    "clip": _clip,
}

Learned = Callable[[np.ndarray, TransformState], np.ndarray]


def _center(x: np.ndarray) -> Learned:
    return lambda values, state: (
        values - state.setdefault("mean", float(x.mean()) if len(x) else 0.0)
    )


def _scale(x: np.ndarray, ddof: int = 1) -> Learned:
    def apply(values: np.ndarray, state: TransformState) -> np.ndarray:
        spread = float(x.std(ddof=ddof)) if len(x) > ddof else 0.0
        return _center(x)(values, state) / state.setdefault("sd", spread or 1.0)

    return apply


def _standardize(x: np.ndarray, ddof: int = 0) -> Learned:
    return _scale(x, ddof)


def _poly(x: np.ndarray, degree: int = 1, raw: bool = False) -> Learned:
    limits.Limit(20, "powers in poly()", "Use a spline, bs().").check_count("degree", degree, 1)

    def apply(values: np.ndarray, state: TransformState) -> np.ndarray:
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

    def apply(values: np.ndarray, state: TransformState) -> np.ndarray:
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
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
    "cr": _cr,
}
"""Given the fitted values, each gives a function of any values and of a state that it fills."""


def _shift(x: np.ndarray, k: int = 1) -> None:
    """The signature of ``lag`` and ``diff``, which the evaluator applies itself."""


def _category(x: np.ndarray, base: object = None) -> None:
    """The signature of ``C``, which the evaluator applies itself."""


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "lag": _shift,
    "diff": _shift,
    "C": _category,
    "I": lambda x: x,
    **ELEMENTWISE,
    **LEARNED,
}
"""All that a formula may call."""
