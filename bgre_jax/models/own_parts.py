"""Refusing a user's part that the sampler would treat wrongly."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from bgre_jax._compiled.programs import precision
from bgre_jax.core.laws import Borrowed
from bgre_jax.core.part import Part, has_fields, having
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure, Target, initial_state
from bgre_jax.errors import InputError
from bgre_jax.partitions import DirichletProcess


def check_parts(theirs: Sequence[Part], ours: Sequence[Part]) -> None:
    """Refuse one whose names or methods do not suit the sampler."""
    if not theirs:
        return
    fields = [*Structure(DirichletProcess()).fields(), "breaks"]
    fields += [name for part in (*ours, *theirs) for name in part.fields()]
    names = [*(part.name for part in (*ours, *theirs)), "common", "group", "unit"]
    for part in theirs:
        faults = {
            "shares its name with another part. Use that part's option, or rename the class": (
                Counter(names)[part.name] > 1
            ),
            "has a field whose name is taken. Rename it": any(
                hasattr(State, name) or Counter(fields)[name] > 1 for name in part.fields()
            ),
            "has a field by slot. Give it grouped columns instead": any(
                "slot" in field.axes for field in part.fields().values()
            ),
            "has a field by row and unit, and so needs a redraw block": (
                has_fields(part, "row unit") and not part.redraw()
            ),
            "overrides a method that only a built-in part can. Use mean and log_variance": any(
                having([part], method)
                for method in ("path_prior", "weight", "offset", "log_traits", "log_rows")
            ),
            "has a mean or a log variance but no fields. Give it terms instead": (
                not part.fields() and any(having([part], name) for name in ("mean", "log_variance"))
            ),
        }
        if fault := next((fault for fault, is_found in faults.items() if is_found), None):
            raise InputError(f"The part {type(part).__name__} {fault}.")


def check_priors(theirs: Sequence[Part], target: Target) -> None:
    """Refuse a field that could never leave its start."""
    state = initial_state(target, np.zeros(1, np.int32), capacity=1)
    for part in theirs:
        for name, field in part.fields().items():
            if field.prior is None:
                continue
            with precision():
                law = field.law(state, target)
                is_possible = np.isfinite(law.log_density(getattr(state, name))).all()
            where = f"The field {name!r} of the part {type(part).__name__}"
            if isinstance(law, Borrowed) and law.distribution.is_discrete and not part.blocks():
                raise InputError(f"{where} is discrete. Give the part a block that draws it.")
            if not is_possible:
                raise InputError(
                    f"{where} starts where its prior has no density. Give it a start and a support."
                )
