"""A model's draws as the labelled groups that ArviZ reads."""

import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bgre_jax import __version__
from bgre_jax._compiled.programs import precision
from bgre_jax._support.memory import require_memory
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.rows import fitted_rows
from bgre_jax.families.base import FittedRows
from bgre_jax.forecasting.mixture import shapes
from bgre_jax.panel import printable

_DRAWS = ("chain", "draw")
_ROW = "observation"


def to_arviz(estimate: Estimate, *, log_likelihood: bool) -> Any:
    """See `Fit.to_arviz`."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor when it is imported.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    groups: dict[str, Any] = draw_groups(estimate) | {"observed_data": observed_data(estimate)}
    if log_likelihood:
        complete = slice(None, None, estimate.posterior.draws.stride)
        groups |= {name: groups[name].isel(draw=complete) for name in ("posterior", "sample_stats")}
        groups["log_likelihood"] = _log_likelihood(estimate, groups)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def draw_groups(estimate: Estimate) -> dict[str, xr.Dataset]:
    """The groups ``posterior`` and ``sample_stats``."""
    draws, settings = estimate.posterior.draws, estimate.settings
    sweeps = {"sweep": draws.states.clock} | draws.stats
    coords = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    attrs = {"inference_library": "bgre-jax", "inference_library_version": __version__}

    def group(values: dict[str, Any]) -> xr.Dataset:
        variables = {
            name: ((*_DRAWS, *(f"{name}_dim_{at}" for at in range(one.ndim - 2))), np.array(one))
            for name, one in zip(_names(values, _DRAWS), values.values(), strict=True)
        }
        return xr.Dataset(variables, coords, attrs)

    return {"posterior": group(estimate.parameters.draws), "sample_stats": group(sweeps)}


def observed_data(estimate: Estimate) -> xr.Dataset:
    """The outcome in each fitted row, with the unit and time columns as coordinates."""
    parts = [rows[:3] for rows in fitted_rows(estimate, estimate.posterior.draws.spaced(1))]
    units, steps, observed = map(np.concatenate, zip(*parts, strict=True))
    keys = estimate.panel.keys(units, steps)
    *key_names, outcome = _names([*keys, estimate.panel.outcome], (*_DRAWS, _ROW))
    coords = {
        name: (_ROW, _coordinate(column))
        for name, (_, column) in zip(key_names, keys.items(), strict=True)
    }
    return xr.Dataset({outcome: (_ROW, observed)}, {_ROW: np.arange(len(keys))} | coords)


def _log_likelihood(estimate: Estimate, groups: dict[str, xr.Dataset]) -> xr.Dataset:
    posterior, observed = groups["posterior"], groups["observed_data"]
    n_chains, n_draws, n_rows = *(posterior.sizes[name] for name in _DRAWS), observed.sizes[_ROW]
    require_memory(
        3 * 8 * n_chains * n_draws * n_rows,
        f"The log likelihood of {n_rows:,} rows in {n_chains * n_draws:,} draws",
        "Fit with fewer draws, and set thin to run as long.",
    )
    states = estimate.posterior.draws.spaced(n_chains * n_draws)
    values = np.concatenate([_log_densities(rows) for rows in fitted_rows(estimate, states)])
    (outcome,) = observed.data_vars
    variable = (*_DRAWS, _ROW), values.T.reshape(n_chains, n_draws, n_rows)
    return xr.Dataset({outcome: variable}, {**posterior.coords, **observed.coords})


def _log_densities(rows: FittedRows) -> np.ndarray:
    """(n, S) The log density of each row's outcome in each draw."""
    law = rows.law
    errors = (rows.observed[:, None] - law.loc) / law.scale
    with precision():
        densities = jax.jit(shapes.log_density)(errors, *law.error_shape)
    return np.asarray(densities) - np.log(law.scale)


def _names(wanted: Iterable[str], taken: Iterable[str]) -> list[str]:
    """Distinct names that a tree of groups can hold. There a slash would start a path."""
    used, names = set(taken), []
    for original in wanted:
        name = printable(original).replace("/", "\N{DIVISION SIGN}").strip() or "_"
        while name in used:
            name += "_"
        used.add(name)
        names.append(name)
    return names


def _coordinate(column: pd.Series) -> np.ndarray:
    """Labels of a type that netCDF holds: numbers, local times, or else text."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if column.dtype.kind in "iufM":
        return column.to_numpy()
    codes, labels = pd.factorize(column)
    return np.array([printable(label) for label in labels], object)[codes]
