"""Saving a fit and loading it again.

All that was learned from the data is stored as it is, never worked out again, so that a change to
the catalogue or the default prior cannot alter a saved fit.
"""

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bgre_jax._runtime.files import check_writable
from bgre_jax.errors import InputError
from bgre_jax.estimation.estimate import FittedModel, disclosed_estimates
from bgre_jax.estimation.storage.archive import damaged, read_archive, write_archive
from bgre_jax.panel import Panel

if TYPE_CHECKING:
    import xarray as xr

_PARTS = ("model", "prior", "selection", "posterior", "settings", "seed", "recognised", "automatic")
_LABELLED_CELLS = 10**6
"""Above this size a panel is not stored a second time, as ArviZ's ``observed_data``."""


def save(
    estimates: Mapping[str, FittedModel],
    weights: np.ndarray,
    path: str | os.PathLike[str],
    keep: Any,
) -> None:
    """See `Fit.save`."""
    _check_path(path)
    check_writable(path)
    first, estimates = next(iter(estimates.values())), disclosed_estimates(estimates, keep)
    panels = list(dict.fromkeys(estimate.panel for estimate in estimates.values()))
    members = {
        name: {"panel": panels.index(estimate.panel)}
        | {part: getattr(estimate, part) for part in _PARTS}
        for name, estimate in estimates.items()
    }
    stored = {"panels": [*map(_panel_parts, panels)], "members": members, "weights": weights}
    write_archive(path, "fit", stored, compress=True, groups=_arviz_groups(first))


def read(path: str | os.PathLike[str]) -> tuple[dict[str, FittedModel], list[float]]:
    """The estimates and weights that `save` wrote."""
    _check_path(path)
    stored = read_archive(path, "fit")
    try:
        panels = [Panel.from_stored(arrays, json.loads(meta)) for arrays, meta in stored["panels"]]
        estimates = {
            name: FittedModel(**(member | {"panel": panels[member["panel"]]}))
            for name, member in stored["members"].items()
        }
        if not estimates:
            raise LookupError("it has no members")
        return estimates, list(stored["weights"])
    except (LookupError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise damaged(path, "fit", error) from error


def _check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A saved fit needs a path such as 'fit.nc', not a {type(path).__name__}.")


def _panel_parts(panel: Panel) -> tuple[dict[str, np.ndarray], str]:
    arrays, meta = panel.to_stored()
    return arrays, json.dumps(meta)


def _arviz_groups(estimate: FittedModel) -> dict[str, "xr.Dataset"]:
    from bgre_jax.estimation.export import draw_groups, observed_data

    groups = draw_groups(estimate)
    if estimate.panel.y.size <= _LABELLED_CELLS:
        groups["observed_data"] = observed_data(estimate)
    for dataset in groups.values():
        for variable in dataset.variables.values():
            if variable.dtype.kind in "OUT":
                variable.encoding["dtype"] = "S1"  # Strings of any length cannot be compressed.
            variable.encoding["zlib"] = variable.size > 1000
    return groups
