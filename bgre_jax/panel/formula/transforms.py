"""The functions and operators of formulas, on arrays in which NaN is an unknown value."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from bgre_jax.panel import limits

TransformState = dict[str, Any]
"""What a transform has learned from the fitted data, in types that JSON holds."""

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

Learned = Callable[[np.ndarray, TransformState], np.ndarray]


def _center(x: np.ndarray) -> Learned:
    mean = float(x.mean()) if len(x) else 0.0
    return lambda values, state: values - state.setdefault("mean", mean)


def _scale(x: np.ndarray, ddof: int = 1) -> Learned:
    spread = float(x.std(ddof=ddof)) if len(x) > ddof else 0.0
    return lambda values, state: _center(x)(values, state) / state.setdefault("sd", spread or 1.0)


def _poly(x: np.ndarray, degree: int = 1, raw: bool = False) -> Learned:
    limits.Limit(20, "powers in poly()", "Use a spline, bs().").check_count("degree", degree, 1)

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


LEARNED: dict[str, Any] = {
    "center": _center,
    "scale": _scale,
    "standardize": lambda x, ddof=0: _scale(x, ddof),
    "poly": _poly,
    "bs": _bs,
    "cr": lambda x, df=4: _spline("cr", x, df=df, constraints="center"),
}
"""Given the fitted values, each gives a function of any values and of a state that it fills."""

FUNCTIONS: dict[str, Any] = {
    # Of these four only the signatures are used: the evaluator applies them itself.
    "lag": lambda x, k=1: x,
    "diff": lambda x, k=1: x,
    "C": lambda x, base=None: x,
    "I": lambda x: x,
    **ELEMENTWISE,
    **LEARNED,
}
"""All that a formula may call."""
