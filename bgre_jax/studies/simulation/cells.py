"""From the arguments of a study to its cells: each one estimator on one design."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bgre_jax._support.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.models.prior import Prior, as_prior
from bgre_jax.panel.messages import quoted
from bgre_jax.studies.lineup import Entry, labelled, read_models
from bgre_jax.studies.simulation.bayesian import Bayesian, Effort
from bgre_jax.studies.simulation.classical import Classical
from bgre_jax.studies.simulation.designs import DESIGNS
from bgre_jax.studies.simulation.named import CUSTOM, RECIPES, Recipe
from bgre_jax.studies.simulation.replicates import Source

Estimator = Bayesian | Classical


@dataclass(frozen=True, eq=False)
class Cell:
    """The rows of a study's table that one estimator gives on one design.

    Attributes
    ----------
    study, design, label
        Its names in the table.
    source, estimator
    metrics
        Those that are reported. If empty, all.
    is_published
        Whether it is the paper's cell of those names, so that the paper's figures belong beside it.
    """

    study: str
    design: str
    label: str
    source: Source
    estimator: Estimator
    metrics: tuple[str, ...]
    is_published: bool


def study_cells(
    name: str | None, designs: Any, models: Any, prior: Any, effort: Effort
) -> list[Cell]:
    """The cells of a named study, or of the user's own."""
    if name is None and designs is None:
        raise InputError(f"Name a study, one of {', '.join(RECIPES)}, or give your own designs.")
    recipe = CUSTOM if name is None else RECIPES[name]
    stated = as_prior(recipe.prior if prior is None else prior)
    entries = read_models(
        list(recipe.estimators) if models is None else models, stated, recipe.estimators
    )
    cells = []
    for design, source in _sources(recipe, designs):
        is_papers = any((design, source.simulator) == own for own in recipe.designs)
        wanted = recipe.only.get(design, entries) if models is None and is_papers else entries
        for label in wanted:
            estimator = _estimator(entries[label], recipe, effort)
            is_published = is_papers and label in recipe.estimators
            is_published = is_published and estimator == _estimator(
                Entry(label, Prior("paper")), recipe, effort
            )
            names = name or "custom", design, label
            cells.append(Cell(*names, source, estimator, recipe.metrics, is_published))
    return cells


def _estimator(entry: Entry, recipe: Recipe, effort: Effort) -> Estimator:
    model = recipe.estimators[entry.model] if isinstance(entry.model, str) else entry.model
    if isinstance(model, Classical):
        return model
    unset = {name: n for name, n in recipe.effort.items() if getattr(effort, name) is None}
    return Bayesian(model, entry.prior, effort._replace(**unset), recipe.wants_accuracy)


def _sources(recipe: Recipe, designs: Any) -> Iterator[tuple[str, Source]]:
    if designs is None:
        yield from ((label, Source.of(design)) for label, design in recipe.designs)
        return
    for label, value in labelled(designs, "designs").items():
        if callable(value):
            yield label, Source(label, value)
            continue
        own = dict.fromkeys(name for name, _ in recipe.designs)
        if not isinstance(value, str):
            raise InputError(
                f"The design {quoted(label)} must be a name such as {next(iter(own))!r}, or a "
                "function of a key that returns a bg.Simulation."
            )
        check_choice("A design", value, own | DESIGNS if isinstance(designs, Mapping) else own)
        chosen = [design for name, design in recipe.designs if name == value] or [DESIGNS[value]]
        yield from ((label, Source.of(design)) for design in chosen)
