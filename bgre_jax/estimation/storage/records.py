"""The package's own types as a file holds them: a tag, and fields by name.

The tags and the names are part of the file format. A new field needs a default, and any other
change needs a new format and a step in `migration`.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from bgre_jax import partitions, parts
from bgre_jax.core.data import Hyperprior, Spread
from bgre_jax.core.design import Columns, Design
from bgre_jax.core.link import Link
from bgre_jax.core.past import Past
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure
from bgre_jax.core.terms import TraitScales
from bgre_jax.errors import InputError
from bgre_jax.families.base import Posterior
from bgre_jax.families.cointegration.design import CorrectionDesign, Start
from bgre_jax.families.cointegration.target import CorrectionPrior, CorrectionStructure
from bgre_jax.families.smoothing.design import SmoothingDesign
from bgre_jax.families.smoothing.forms import Background, History, Norms
from bgre_jax.families.smoothing.rules import Rules
from bgre_jax.families.smoothing.sampler import Constants, SmoothingStructure
from bgre_jax.families.smoothing.slopes import Slopes
from bgre_jax.models.knowledge.grouping import Grouping
from bgre_jax.models.knowledge.pairs import Links
from bgre_jax.models.knowledge.traits import TraitTable
from bgre_jax.models.options import Column, Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.setup import Selection
from bgre_jax.panel.messages import quoted
from bgre_jax.partitions.linked import Blocks, Linked, Pairs
from bgre_jax.partitions.switching import Chains, Switching
from bgre_jax.parts.paths import PathScale
from bgre_jax.samplers.draws import Draws
from bgre_jax.samplers.driver import Run, Settings

_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Column, Model, Prior, Grouping, Selection, Settings, Run, Draws, Posterior),
        *(Structure, Hyperprior, Spread, PathScale, TraitScales, TraitTable, Past, Columns),
        *(SmoothingStructure, Constants, SmoothingDesign, History, Background, Norms),
        *(Slopes, Rules, Link, Links, Linked, Pairs, Blocks, Switching, Chains),
        *(CorrectionStructure, CorrectionPrior, CorrectionDesign, Start),
        *(getattr(partitions, name) for name in partitions.__all__),
    )
}
_OPEN: dict[str, tuple[type, str]] = {
    "Part": (parts.Part, "part"),
    "Partition": (partitions.PartitionPrior, "prior on partitions"),
}
"""The classes that users may subclass, and what each is called."""


def take_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """A record's tag and fields, or None for any other value."""
    kind = type(value)
    if kind is State:
        return "State", {"values": value.along(), "axes": value.axes}
    if kind is Design:
        return "Design", {"sources": value.past.names, **_fields(value)}
    if _TYPES.get(kind.__name__) is kind:
        return kind.__name__, _fields(value)
    for tag, (base, _) in _OPEN.items():
        if base in kind.__mro__:
            return tag, {
                "module": kind.__module__,
                "name": kind.__name__,
                "options": _fields(value),
            }
    return None


def build(tag: str, fields: dict[str, Any]) -> Any:
    """The record that `take_apart` described."""
    if tag in _OPEN:
        return _instance(*_OPEN[tag], **fields)
    return {"State": State.of, "Design": _design, **_TYPES}[tag](**fields)


def _fields(value: Any) -> dict[str, Any]:
    names = getattr(value, "_fields", None) or [one.name for one in dataclasses.fields(value)]
    return {name: getattr(value, name) for name in names}


def _design(sources: tuple[str, ...], **fields: Any) -> Design:
    """A design whose columns point to today's raw columns of the names that they had."""
    design = Design(**fields)
    positions = {name: at for at, name in enumerate(design.past.names)}

    def moved(columns: Columns) -> Columns:
        names = [sources[at] for at in columns.source]
        if lost := [name for name in names if name not in positions]:
            raise InputError(
                f"The fit uses a column {quoted(lost[0])}, which its parts no longer make. "
                "Restore the part as it was, or fit again."
            )
        return columns._replace(source=np.array([positions[name] for name in names], np.int32))

    return design._replace(**design.map(moved))


def _instance(base: type, noun: str, /, module: str, name: str, options: dict[str, Any]) -> Any:
    """An instance of a subclass that is already defined: a file never causes an import."""
    found = [kind for kind in _subclasses(base) if kind.__name__ == name]
    if not found:
        raise InputError(
            f"The fit has a {noun} {quoted(name)} of its author's own. Define or import that "
            f"class before loading; it was in the module {quoted(module)}."
        )
    return max(reversed(found), key=lambda kind: kind.__module__ == module)(**options)


def _subclasses(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield from (child, *_subclasses(child))
