"""What a researcher knows of the groups, as arrays over a panel's units."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.models.covariates import TraitTable, read_traits, trait_column
from bgre_jax.models.links import Links, read_links
from bgre_jax.models.options import Column, Model
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, listing, quoted


class Grouping(NamedTuple):
    """A known partition, a membership table, or neither.

    Attributes
    ----------
    known : (N,) or None
        Positions in `names`, and -1 for a unit without a group.
    membership : (N, P) or None
        Rows sum to 1, or are 0 for an unlisted unit.
    names
        The named groups.
    notes
    traits
        The columns of ``membership_by``, if there are any.
    links
    """

    known: np.ndarray | None = None
    membership: np.ndarray | None = None
    names: tuple[Hashable, ...] = ()
    notes: tuple[str, ...] = ()
    traits: TraitTable | None = None
    links: Links | None = None


def label_columns(model: Model) -> list[str]:
    """The columns of the data that a model reads its groups from."""
    sources = (one.name for one in model.sources() if isinstance(one, Column))
    return [*sources, *map(trait_column, model.membership_by)]


def read_grouping(model: Model, panel: Panel, is_fitted: np.ndarray) -> Grouping:
    """The grouping that a model's options give. `is_fitted` marks the units with usable rows."""
    grouping = _named_groups(model, panel, is_fitted)
    if model.membership_by:
        traits, notes = read_traits(model.membership_by, panel)
        grouping = grouping._replace(traits=traits, notes=(*grouping.notes, *notes))
    if model.links is not None:
        links, more = read_links(model, panel, is_fitted)
        grouping = grouping._replace(links=links, notes=(*grouping.notes, *more))
    return grouping


def _named_groups(model: Model, panel: Panel, is_fitted: np.ndarray) -> Grouping:
    if model.partition == "known":
        return _known(*_by_unit(model.groups, panel), is_fitted)
    if model.partition == "table":
        return _membership(*_by_unit(model.membership, panel))
    if model.partition == "finite" and model.groups > is_fitted.sum():
        raise InputError(
            f"groups={model.groups} is more than the {is_fitted.sum()} usable units. Ask for fewer."
        )
    return Grouping()


def _by_unit(source: Any, panel: Panel) -> tuple[pd.DataFrame, tuple[str, ...]]:
    if not isinstance(source, Column):
        table = panel.unit_table(source)
        return table, table.attrs["notes"]
    values, n_changed = panel.latest(source.name)
    note = (
        f"{quoted(source.name)} changes within {count(n_changed, 'unit')}: took the latest value."
    )
    return values.to_frame(source.name), (note,) if n_changed else ()


def _known(table: pd.DataFrame, notes: tuple[str, ...], is_fitted: np.ndarray) -> Grouping:
    if table.shape[1] != 1:
        raise InputError(
            f"A known grouping has one column of labels, not {listing(table.columns)}. "
            "Give a table of probabilities as membership."
        )
    codes, names = _factorize(table.iloc[:, 0])
    if (lacking := is_fitted & (codes < 0)).any():
        raise InputError(
            f"The known grouping gives no group to {count(int(lacking.sum()), 'unit')}: "
            f"{listing(table.index[lacking])}. Complete it, or give it as membership, which may "
            "leave units out."
        )
    return Grouping(known=codes, names=names, notes=notes)


def _membership(table: pd.DataFrame, notes: tuple[str, ...]) -> Grouping:
    if table.shape[1] == 1:
        codes, names = _factorize(table.iloc[:, 0])
        chances = (codes[:, None] == np.arange(len(names))).astype(float)
    else:
        chances, names = _probabilities(table), tuple(table.columns)
    totals = chances.sum(1, keepdims=True)
    if not totals.any():
        raise InputError("The membership table places no unit in any group. Fill it, or drop it.")
    if n_unlisted := int((totals == 0).sum()):
        notes += (f"The membership table says nothing of {count(n_unlisted, 'unit')}.",)
    return Grouping(membership=chances / np.where(totals > 0, totals, 1), names=names, notes=notes)


def _probabilities(table: pd.DataFrame) -> np.ndarray:
    text = [name for name, column in table.items() if not pd.api.types.is_numeric_dtype(column)]
    text = [name for name in text if not table[name].dropna().map(np.isreal).all()]
    if text:
        raise InputError(
            f"The membership table has text in {listing(text)}. Give one column of group names, "
            "or only columns of probabilities."
        )
    chances = table.to_numpy(float, na_value=0.0)
    if (is_wrong := ((chances < 0) | np.isinf(chances)).any(1)).any():
        raise InputError(
            "The membership table has negative or infinite probabilities for "
            f"{listing(table.index[is_wrong])}. Use numbers from 0 to 1."
        )
    return chances


def _factorize(values: pd.Series) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    codes, names = pd.factorize(values, sort=True)
    # Aligning a table to the units turns its whole numbers into floats where some are missing.
    whole = (int(n) if isinstance(n, float) and n.is_integer() else n for n in names.tolist())
    return codes, tuple(whole)
