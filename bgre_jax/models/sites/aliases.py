"""The parameters that can be sampled in the data's units, under the names of a summary."""

from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import constraints, transforms

from bgre_jax.core.design import Design
from bgre_jax.core.target import Target


class Alias(NamedTuple):
    """A site that stands for a `row` of a field, or for all of it, and the map to that."""

    site: str
    field: str
    row: int | None
    to_field: Any


def aliases_of(target: Target, design: Design, coefficients: list[str]) -> dict[str, Alias]:
    """Those of ``sigma`` and of the `coefficients` that are not fixed.

    One that differs by group stands for each group's, and one by unit for their common part.
    """
    found, scale = {}, float(design.scale)
    for field, columns in ("common", design.common), ("group", design.grouped):
        is_free = np.isinf(columns.high) & (getattr(target.prior, field).value > 0)
        for row, source in enumerate(columns.source):
            if is_free[row] and 0 < source <= len(coefficients):
                name = coefficients[source - 1]
                factor = columns.scale[row] / (1.0 if source <= design.past.lags else scale)
                is_shared = field == "common" and source not in design.unit.source
                site = name if is_shared else f"{field}_{name}"
                found[name] = Alias(site, field, row, transforms.AffineTransform(0.0, factor))
    if target.structure.fixed_variance:
        return found
    shrink = transforms.AffineTransform(0.0, 1 / scale, domain=constraints.positive)
    square = transforms.ComposeTransform([shrink, transforms.PowerTransform(2.0)])
    if target.structure.common_variance:
        return found | {"sigma": Alias("sigma", "variance", 0, square)}
    return found | {"sigma": Alias("group_sigma", "variance", None, square)}
