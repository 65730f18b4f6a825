"""Export of a model's draws to ArviZ, as xarray datasets.

A "group" here is one of ArviZ's, such as ``posterior`` or ``log_likelihood``, not a group of units.
Values by row or by unit are computed a few units at a time, to bound the memory used.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bgre_jax import __version__
from bgre_jax._runtime.checks import check_choice, require_memory
from bgre_jax._runtime.programs import precision
from bgre_jax.errors import InputError
from bgre_jax.estimation.estimate import MOST_OWN_ROWS, FittedModel
from bgre_jax.estimation.tables import fitted_cells, fitted_rows, unit_coefficients
from bgre_jax.families.base import FittedRows
from bgre_jax.forecasting.mixture import components, draw_each
from bgre_jax.forecasting.mixture.limited import log_chances
from bgre_jax.models.mixture import density_of
from bgre_jax.panel.messages import printable

_DRAWS = ("chain", "draw")
_ROW = "observation"
_LIBRARY = {"inference_library": "bgre-jax", "inference_library_version": __version__}
_PRIOR_DRAWS = 500


def to_arviz(
    estimate: FittedModel,
    attrs: dict[str, Any],
    log_likelihood: bool | str,
    predictive: bool,
    prior: bool,
    by_unit: bool,
) -> Any:
    """See `Fit.to_arviz`. Every group gets the `attrs`."""
    if isinstance(log_likelihood, str):
        check_choice("log_likelihood, if not True or False,", log_likelihood, ("row", "unit"))
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor when it is imported.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    groups: dict[str, Any] = draw_groups(estimate)
    observed = observed_data(estimate)
    n_rows, draws = observed.sizes[_ROW], estimate.posterior.draws
    n_chains, n_draws = draws.complete().clock.shape
    n_units, n_terms = len(estimate.posterior.units), 1 + len(estimate.parameters.coefficients)
    per_draw = n_rows * (bool(log_likelihood) + bool(predictive))
    per_draw += n_units * n_terms * bool(by_unit)
    require_memory(
        2 * 8 * (n_chains * n_draws * per_draw + _PRIOR_DRAWS * n_rows * bool(prior)),
        f"Exporting {n_rows:,} rows in {n_chains * n_draws:,} draws",
        "Ask for fewer of log_likelihood, predictive, prior and by_unit. Or fit with fewer draws, "
        "and set thin to run as long.",
    )
    rng = np.random.default_rng(estimate.seed)
    prior_groups = _prior_groups(estimate, observed, groups, rng) if prior else {}
    if per_draw:
        groups = {
            name: one.isel(draw=slice(None, None, draws.stride)) for name, one in groups.items()
        }
    coords = groups["posterior"].coords
    if log_likelihood == "unit":
        groups["log_likelihood"] = _by_unit(estimate, coords, observed)
    elif log_likelihood:
        groups["log_likelihood"] = _by_row(estimate, _log_densities, coords, observed)
    if predictive:
        replicate = partial(_replicate, rng)
        groups["posterior_predictive"] = _by_row(estimate, replicate, coords, observed)
    if by_unit:
        groups["posterior"] = _with_units(groups["posterior"], estimate)
    groups |= {"observed_data": observed, **prior_groups}
    groups = {name: one.assign_attrs(_LIBRARY | attrs) for name, one in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def draw_groups(estimate: FittedModel) -> dict[str, xr.Dataset]:
    """The groups ``posterior`` and ``sample_stats``."""
    draws = estimate.posterior.draws
    sweeps = {"sweep": draws.states.clock} | draws.stats
    large = {name: one for name, one in (draws.own or {}).items() if one[0, 0].size > MOST_OWN_ROWS}
    posterior = _by_draw(estimate.parameters.draws | large)
    return {"posterior": posterior, "sample_stats": _by_draw(sweeps)}


def observed_data(estimate: FittedModel) -> xr.Dataset:
    """The outcome in each fitted row, with the unit and time columns as coordinates."""
    units, steps, observed = fitted_cells(estimate)
    keys = estimate.panel.keys(units, steps)
    *key_names, outcome = _valid_names([*keys, estimate.panel.outcome], (*_DRAWS, _ROW))
    coords = _coordinates(keys, key_names, _ROW)
    return xr.Dataset({outcome: (_ROW, observed)}, {_ROW: np.arange(len(keys))} | coords)


def _by_draw(values: dict[str, Any]) -> xr.Dataset:
    """A dataset of arrays whose first axes are (chain, draw)."""
    variables = {
        name: ((*_DRAWS, *(f"{name}_dim_{at}" for at in range(one.ndim - 2))), np.array(one))
        for name, one in zip(_valid_names(values, _DRAWS), values.values(), strict=True)
    }
    dataset = xr.Dataset(variables, attrs=_LIBRARY)
    return dataset.assign_coords(
        {name: np.arange(size) for name, size in dataset.sizes.items() if name in _DRAWS}
    )


def _by_row(
    estimate: FittedModel,
    values_of: Callable[[FittedRows], np.ndarray],
    coords: Any,
    observed: xr.Dataset,
) -> xr.Dataset:
    """A dataset over (chain, draw, observation), from the (rows, draws) arrays of `values_of`."""
    shape, start = (*(len(coords[name]) for name in _DRAWS), observed.sizes[_ROW]), 0
    values = np.empty(shape)
    for rows in fitted_rows(estimate, estimate.posterior.draws.spaced(shape[0] * shape[1])):
        end = start + len(rows.observed)
        values[..., start:end], start = values_of(rows).T.reshape(*shape[:2], -1), end
    (outcome,) = observed.data_vars
    return xr.Dataset({outcome: ((*_DRAWS, _ROW), values)}, {**coords, **observed.coords})


def _prior_groups(
    estimate: FittedModel,
    observed: xr.Dataset,
    groups: dict[str, xr.Dataset],
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """The groups ``prior`` and ``prior_predictive``. ``log_prior`` is added to the `groups`."""
    family, posterior = estimate.family, estimate.posterior
    if posterior.draws.foreign:
        raise InputError(
            "These draws are from your own sampler, whose prior is not known here. Leave out "
            "prior=True, and draw from your model with NumPyro's Predictive."
        )
    target = estimate.source.density()[0]
    density = density_of(target)
    draws = family.prior_draws(posterior, target, _PRIOR_DRAWS, estimate.seed)
    if logs := family.log_prior(posterior, target, estimate.regressors):
        groups["log_prior"] = _by_draw(logs)
    from_prior = replace(estimate, posterior=posterior._replace(draws=draws))
    rows, estimated = from_prior.parameters.draws, density.estimated_rows(from_prior.parameters)
    prior = _by_draw({name: one for name, one in rows.items() if name not in estimated})
    if not density.replicates:
        return {"prior": prior}
    replicas = _by_row(from_prior, partial(_replicate, rng), prior.coords, observed)
    return {"prior": prior, "prior_predictive": replicas}


def _by_unit(estimate: FittedModel, coords: Any, observed: xr.Dataset) -> xr.Dataset:
    """The group ``log_likelihood``, over (chain, draw, observation), where that is a whole unit."""
    values = estimate.family.unit_log_likelihoods(estimate.posterior, estimate.source)
    (outcome,) = observed.data_vars
    return xr.Dataset(
        {outcome: ((*_DRAWS, _ROW), values)}, {**coords, _ROW: estimate.posterior.units}
    )


def _with_units(posterior: xr.Dataset, estimate: FittedModel) -> xr.Dataset:
    """Add each unit's intercept and coefficients to the ``posterior`` group."""
    lead, terms = tuple(posterior.sizes[name] for name in _DRAWS), estimate.parameters.coefficients
    states = estimate.posterior.draws.spaced(lead[0] * lead[1])
    values = np.empty((len(states.clock), len(estimate.posterior.units), 1 + len(terms)))
    for units, draws in unit_coefficients(estimate, states):
        values[:, units] = draws
    values = values.reshape(*lead, *values.shape[1:])

    keys = estimate.panel.units[estimate.posterior.units].to_frame(index=False)
    wanted = [*keys, "unit", "term", "unit_effect", "unit_coefficient"]
    *key_names, joint, term, effect, coefficient = _valid_names(
        wanted, map(str, posterior.variables)
    )
    unit = joint if key_names[1:] else key_names[0]
    coords = _coordinates(keys, key_names, unit)
    if key_names[1:]:
        coords[unit] = _coordinate(keys.astype(str).agg(", ".join, axis=1))
    variables: dict[str, Any] = {effect: ((*_DRAWS, unit), values[..., 0])}
    if terms:
        variables[coefficient] = (*_DRAWS, unit, term), values[..., 1:]
        coords[term] = _coordinate(pd.Series(terms))
    return posterior.assign(variables).assign_coords(coords)


def _replicate(rng: np.random.Generator, rows: FittedRows) -> np.ndarray:
    """(n, S) An outcome for each row in each draw."""
    if rows.errors is None:
        return draw_each(rng, rows.distribution)
    _, loc, scale = rows.distribution[:3]
    return np.asarray(loc + scale * rows.errors.quantile(rng.standard_normal(loc.shape)))


def _log_densities(rows: FittedRows) -> np.ndarray:
    """(n, S) The log density of each row's outcome in each draw."""
    distribution = rows.distribution
    if distribution.link is not None:
        return log_chances(
            distribution.link, rows.observed[:, None], distribution.loc, distribution.scale
        )
    errors = (rows.observed[:, None] - distribution.loc) / distribution.scale
    if rows.errors is not None:
        return rows.errors.log_density(np.asarray(errors)) - np.log(distribution.scale)
    with precision():
        densities = jax.jit(components.log_density)(errors, *distribution.error_shape)
    return np.asarray(densities) - np.log(distribution.scale)


def _valid_names(wanted: Iterable[str], taken: Iterable[str]) -> list[str]:
    """Names that are distinct, not `taken`, and free of slashes, which would start a path."""
    used, names = set(taken), []
    for original in wanted:
        name = printable(original).replace("/", "\N{DIVISION SIGN}").strip() or "_"
        while name in used:
            name += "_"
        used.add(name)
        names.append(name)
    return names


def _coordinates(keys: pd.DataFrame, names: list[str], axis: str) -> dict[str, Any]:
    return {name: (axis, _coordinate(keys[key])) for name, key in zip(names, keys, strict=True)}


def _coordinate(column: pd.Series) -> np.ndarray:
    """Convert labels to a type that netCDF can store: numbers, local times, or else text."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if column.dtype.kind in "iufM":
        return column.to_numpy()
    codes, labels = pd.factorize(column)
    return np.array([printable(label) for label in labels], object)[codes]
