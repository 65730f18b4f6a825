"""From the arguments of a study to its cells: each one estimator on one design."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bgre_jax._support.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.models.prior import Prior, as_prior
from bgre_jax.panel.messages import quoted
from bgre_jax.samplers.sampler import Sweep
from bgre_jax.studies.lineup import labelled, read_models
from bgre_jax.studies.simulation.bayesian import Bayesian, Effort
from bgre_jax.studies.simulation.classical import Classical
from bgre_jax.studies.simulation.designs import DESIGNS, BuiltIn
from bgre_jax.studies.simulation.named import COMPARATORS, CUSTOM, RECIPES, Recipe
from bgre_jax.studies.simulation.own import OwnEstimator
from bgre_jax.studies.simulation.replicates import Source

Estimator = Bayesian | Classical | OwnEstimator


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
    name: str | None,
    designs: Any,
    models: Any,
    prior: Any,
    effort: Effort,
    sweep: Sweep | None = None,
    needs_groups: bool = False,
) -> list[Cell]:
    """The cells of a named study, or of the user's own, whose metrics may read the groups."""
    if name is None and designs is None:
        raise InputError(f"Name a study, one of {', '.join(RECIPES)}, or give your own designs.")
    recipe = CUSTOM if name is None else RECIPES[name]
    stated = as_prior(recipe.prior if prior is None else prior)
    named = COMPARATORS | dict(recipe.estimators)
    unset = {name: n for name, n in recipe.effort.items() if getattr(effort, name) is None}
    shared = effort._replace(**unset), recipe.wants_accuracy or needs_groups

    def estimator(label: str, value: Any) -> Estimator:
        if callable(value):
            return OwnEstimator(label, value)
        ((model, own),) = read_models({label: value}, stated, named).values()
        chosen = named[model] if isinstance(model, str) else model
        return chosen if isinstance(chosen, Classical) else Bayesian(chosen, own, *shared, sweep)

    def is_papers_estimator(label: str, found: Estimator) -> bool:
        if (model := recipe.estimators.get(label)) is None or isinstance(model, Classical):
            return found == model
        return found == Bayesian(model, Prior("paper"), *shared, sweep)

    values = labelled(list(recipe.estimators) if models is None else models, "models")
    estimators = {label: estimator(label, value) for label, value in values.items()}
    cells = []
    for design, source in _sources(recipe, designs):
        is_papers = any((design, source.simulator) == own for own in recipe.designs)
        wanted = recipe.only.get(design, values) if models is None and is_papers else values
        for label in wanted:
            is_published = is_papers and is_papers_estimator(label, estimators[label])
            names = name or "custom", design, label
            cells.append(Cell(*names, source, estimators[label], recipe.metrics, is_published))
    return cells


def _sources(recipe: Recipe, designs: Any) -> Iterator[tuple[str, Source]]:
    if designs is None:
        yield from ((label, Source.of(design)) for label, design in recipe.designs)
        return
    for label, value in labelled(designs, "designs").items():
        if callable(value):
            yield label, Source.of(value) if isinstance(value, BuiltIn) else Source(label, value)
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
