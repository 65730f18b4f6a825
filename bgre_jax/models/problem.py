"""Building the regression's posterior from a panel's numbers, a `Model` and a `Prior`.

`build_problem` is the entry point. It chooses the parts and the prior on partitions (`parts_of`,
`partition_of`), makes the raw columns, asks the parts for their terms, standardises and pads the
data (`make_data`), and assembles the hierarchical prior. Later sections reshape the data for units
that switch groups, and validate a user's parts.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bgre_jax import partitions
from bgre_jax._runtime.checks import require_memory
from bgre_jax._runtime.linear_algebra import qr_triangle
from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.tracing import (
    as_array,
    either,
    is_traced,
    larger,
    namespace,
    pad_to,
    padded_size,
    scalar,
)
from bgre_jax.core.data import Data, Sketch
from bgre_jax.core.design import Columns, Design, Past
from bgre_jax.core.distributions import Borrowed
from bgre_jax.core.negative_binomial import LEAST_DISPERSION
from bgre_jax.core.part import (
    ClusteringCovariates,
    Constraint,
    MeanTerm,
    Part,
    PastColumns,
    VarianceTerm,
    all_of,
    with_group_parameters,
)
from bgre_jax.core.state import ABSENT, State
from bgre_jax.core.target import Structure, Target, initial_state
from bgre_jax.core.terms import Context, Scales, Term, mean_of, root_mean_square
from bgre_jax.core.tiles import padded_rows, padded_units
from bgre_jax.errors import InputError
from bgre_jax.models.grouping import (
    Links,
    TraitTable,
    first_outcomes,
    link_arrays,
    named_arrays,
    trait_scales,
    trait_values,
)
from bgre_jax.models.hyperpriors import (
    PAPER_UNIT_EFFECTS,
    build_hyperprior,
    fixed_effects,
    fixes_effects,
)
from bgre_jax.models.initialisation import make_sketch, pad_sketch, within_residuals
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import is_negative_binomial, link_of
from bgre_jax.models.prior import Prior, entries, in_force, models_first_outcome
from bgre_jax.models.series import Series, find_season, outcome_scale, run_through, variance_floor
from bgre_jax.partitions.dependent import Chains, Linked, Switching
from bgre_jax.partitions.ordered import OrderedSticks, PrintedSticks
from bgre_jax.partitions.table import Finite, Known, MembershipTable
from bgre_jax.parts import coefficients as linear
from bgre_jax.parts.controls import Controls, differ_in_size, expected_effects
from bgre_jax.parts.counts import Counts
from bgre_jax.parts.errors import Skew, Tails, UnitVariances, Volatility
from bgre_jax.parts.history import History, Season
from bgre_jax.parts.latent import Latent
from bgre_jax.parts.periods import Paths, Shocks
from bgre_jax.parts.traits import FadingTraits, Traits

_PARTITIONS: dict[str, partitions.PartitionPrior] = {
    "dp": partitions.DirichletProcess(),
    "pitman-yor": partitions.PitmanYor(),
    "mfm": partitions.MixtureOfFiniteMixtures(),
    "finite": Finite(),
    "table": MembershipTable(),
}
_SCOPES = {"common": "common", "group": "grouped", "unit": "unit"}
_COUNT_LEVELS = 2.5
"""The least prior sd of a count's log mean. Rare counts hardly vary, however their means do."""


def partition_of(model: Model) -> partitions.PartitionPrior:
    """A model's prior on partitions."""
    base: Any = _PARTITIONS.get(model.partition, Known())
    if model.partition == "own":
        base = model.groups
    elif model.sampler == "ordered":
        base = OrderedSticks()
    elif model.sampler == "printed":
        base = PrintedSticks()
    dependent: Any = Switching(base) if model.switching else Linked(base)
    return dependent if model.switching or model.links is not None else base


def parts_of(
    model: Model, prior: Prior, series: Series, n_levels: tuple[int, ...] = ()
) -> list[Part]:
    """A model's parts, in the order of their columns, blocks and rows in a summary."""
    n_regressors, is_flat = series.x.shape[2], model.unit_effects == "flat"
    is_ungrouped = model.partition == "none"
    unit_prior = PAPER_UNIT_EFFECTS if prior.base == "paper" and is_ungrouped else None
    slopes, scope = _stated("slopes", prior.slopes, n_regressors), _SCOPES[model.slopes]
    season = find_season(series) if model.season is True else int(np.min(model.season))
    is_level = model.outcome == "continuous" and not (series.is_log or fixes_effects(prior))
    by_size = model.controls and is_level and differ_in_size(series.y)
    has_first, is_count = models_first_outcome(model, prior), is_negative_binomial(model)
    fades = has_first and model.switching and model.outcome != "binary"
    candidates: list[tuple[Part, object]] = [
        (linear.Intercept(is_flat, is_ungrouped and model.period_effects is None), True),
        (linear.Lags(model.lags, _SCOPES[model.ar], _stated("rho", prior.rho, model.lags)), True),
        (linear.Stationary(model.lags, model.ar == "group"), prior.stationary and model.lags),
        (linear.UnitEffects(is_flat, unit_prior, model.controls), model.unit_effects),
        (linear.Slopes(n_regressors, scope, slopes, model.history, model.controls), True),
        (Controls(model.lags, by_size), model.controls),
        (linear.UnitMeans(), model.unit_means),
        (linear.Initial(), model.initial),
        (History(), model.history),
        (Season(season), season),
        (Paths(model.effects == "random-walk"), model.effects != "constant"),
        (Shocks(model.controls), model.period_effects),
        (Latent(model.outcome == "binary"), model.outcome != "continuous" and not is_count),
        (Counts(), is_count),
        (Tails(), model.errors != "normal"),
        (Skew(), model.errors == "skew-student"),
        (UnitVariances(is_count), model.variance == "unit"),
        (Volatility(is_count), model.volatility),
        ((FadingTraits if fades else Traits)(n_levels), model.membership_by or has_first),
    ]
    check_parts(model.parts, [part for part, _ in candidates])
    if model.switching and with_group_parameters(model.parts):
        raise InputError("With switching, a part cannot have fields by group. Use grouped terms.")
    return [*(part for part, is_wanted in candidates if is_wanted), *model.parts]


def _stated(name: str, normal: tuple | None, count: int) -> linear.Stated:
    """A user's prior mean and sd for each column. A single mean of ``rho`` is the first lag's."""
    if normal is None or not count:
        return None
    means, sds = (entries(name, value, count, "column") for value in normal)
    if name == "rho" and not isinstance(normal[0], tuple):
        means = (means[0], *[0.0] * (count - 1))
    return tuple(zip(means, sds, strict=True))


class Problem(NamedTuple):
    """A posterior, and how it relates to the panel.

    Attributes
    ----------
    target, design
        The posterior in standardised units, and how its columns were made.
    units : (n,)
        The positions in the panel of the target's units: those with a usable row.
    """

    target: Target
    design: Design
    units: np.ndarray


def build_problem(
    series: Series,
    model: Model,
    prior: Prior,
    *,
    known: np.ndarray | None = None,
    membership: np.ndarray | None = None,
    traits: TraitTable | None = None,
    keep_rows: bool = False,
    links: Links | None = None,
) -> Problem:
    """Set up a model's posterior. A row is used if its outcome, lags and regressors are known.

    The numbers of a complete panel may be traced, if the model's columns do not depend on them.

    Parameters
    ----------
    series, model, prior
        The panel's numbers, the model's options and its prior.
    known : (N,)
        Labels from 0, for a model whose groups are known or come from k-means.
    membership : (N, P)
        The probabilities of a model's named groups. Rows sum to 1, or are 0 for an unlisted unit.
    traits, links
        The clustering covariates, and the pairwise links.
    keep_rows
        Keep a row for each period even where fewer would give the same sums of squares.
    """
    # The parts, their raw columns, and the rows that can be used.
    prior, traits = in_force(prior), traits or TraitTable.empty(len(series.y))
    link, is_binary = link_of(model, series.y), model.outcome == "binary"
    lagged = series.as_lags(link)
    has_first = models_first_outcome(model, prior)
    parts = parts_of(model, prior, lagged, traits.n_levels + (2,) * (has_first and is_binary))
    past = Past(model.lags, series.x.shape[2], tuple(all_of(parts, PastColumns)))
    _check_columns(past, series)
    centred, is_count = not fixes_effects(prior), is_negative_binomial(model)
    scale = 1.0 if is_binary or is_count else outcome_scale(lagged)
    xp = namespace(series.y)
    location = scalar(xp.nanmean(lagged.y)) if centred else 0.0
    raw, _ = run_through(lagged, past, location, scale)
    outcome = ((series.y if link is None else link.latent(series.y)).T - location) / scale
    if is_traced(outcome):
        rows = np.broadcast_to(np.arange(len(outcome))[:, None] >= past.lags, outcome.shape)
    else:
        rows = usable_rows(raw, outcome, past)
    periods, units = np.flatnonzero(rows.any(1)), np.flatnonzero(rows.any(0))
    if len(units) < 2:
        raise InputError(
            f"Fewer than two units have an outcome with {model.lags} lag(s) and all regressors. "
            "Use fewer lags or regressors, or a longer panel."
        )
    raw, outcome, y, rows = (
        _select(values, periods, units) for values in (raw, outcome, series.y.T, rows)
    )

    # The sketch, the clustering covariates, and the scales that default priors depend on.
    basic, by_period = raw[1 : past.n_basic], model.effects == "varying"
    is_varying = model.effects != "constant"
    sketch = make_sketch(outcome, basic, rows, by_period=is_varying)
    first = first_outcomes(basic[0], outcome, rows) if has_first and not is_binary else None
    # Columns that carry each unit's own level leave none of it to the groups' effects.
    is_explained = first is not None and not (model.initial or model.history)
    effects = None if centred else fixed_effects(model, prior, outcome, basic, rows, scale)
    least_level = _COUNT_LEVELS if is_count else 1.0
    scales = Scales(
        outcome=scale,
        levels=larger(root_mean_square(outcome[rows] - outcome[rows].mean()), least_level),
        effects=scalar(_rough_effects(sketch).var()),
        explained=_explained_variance(sketch, first) if is_explained else 0.0,
        floor=LEAST_DISPERSION if is_count else variance_floor(series, scale, link),
    )
    context = Context(dict(zip(past.names, raw, strict=True)), rows, scales, effects, by_period)
    traits = traits.of_units(units)
    if first is not None:
        if model.controls:
            first = expected_effects(context, model.lags, _rough_effects(sketch))
        traits = traits._replace(numbers=xp.column_stack([first, traits.numbers]))
    elif has_first:
        traits = traits.with_flag(basic[0][rows.argmax(0), np.arange(len(units))] + location > 0.5)
    by_trait = trait_scales(traits.numbers, has_first=first is not None)
    context = context._replace(traits=by_trait)

    # The design and the data.
    terms, own = _terms(parts, context)
    centre = mean_of(outcome, rows, by_period=by_period)
    design = Design(
        past,
        as_array(location),
        as_array(scale),
        centre if effects is None else xp.broadcast_to(effects.mean, centre.shape),
        series.steps[periods],
        link=link,
        own={name: Columns.stack(some, past, len(periods)) for name, some in own.items() if some},
        **{scope: Columns.stack(some, past, len(periods)) for scope, some in terms.items()},
    )
    sampled = [part for part in parts if part.fields() or isinstance(part, Constraint | Controls)]
    with_fields = tuple(part for part in parts if part in sampled and own.get(part.name) != [])
    structure = Structure(partition_of(model), with_fields, model.variance == "common" or is_binary)
    keep_rows |= model.switching
    data = make_data(design, with_fields, raw, y, rows, np.arange(len(periods)), keep_rows)

    known, membership, n_named = named_arrays(model, known, membership, units, len(data.active))
    sketch = pad_sketch(sketch, data, by_period=is_varying)
    data = data._replace(sketch=sketch, known=known, membership=membership)
    if all_of(parts, ClusteringCovariates):
        data = data._replace(traits=trait_values(traits, by_trait, len(data.active)))

    # The hierarchical prior, and any dependence between the labels.
    constants = {part.name: part.constants(context, data) for part in with_fields}
    constants = {name: arrays for name, arrays in constants.items() if arrays is not None}
    prior = replace(prior, variance=(1, 1), variance_floor=0) if is_binary else prior
    hyperprior = build_hyperprior(
        prior, structure.partition, terms, scales, len(units), n_named, constants
    )
    dependence: Any = link_arrays(links, units, len(series.y), len(data.active))
    if model.switching:
        residuals, levels = (
            within_residuals(outcome, columns, rows, by_period=bool(model.period_effects))
            for columns in (basic, basic[model.lags :])
        )
        data, dependence = switching_data(data, rows, design.steps, residuals, levels)
    target = Target(structure, data, hyperprior._replace(dependence=dependence))
    if model.parts and not is_traced(target):
        check_priors([part for part in model.parts if part in with_fields], target)
    return Problem(target, design, units)


def usable_rows(raw: np.ndarray, outcome: np.ndarray, past: Past) -> np.ndarray:
    """(T, N) The rows whose outcome, lags and regressors are all known."""
    return ~np.isnan(outcome) & ~np.isnan(raw[: past.n_basic]).any(0)


def make_data(
    design: Design,
    parts: Sequence[Part],
    raw: np.ndarray,
    y: np.ndarray,
    rows: np.ndarray,
    periods: np.ndarray,
    keep_rows: bool = False,
) -> Data:
    """Standardise and pad the rows of some units. `periods` gives each row's fitted period."""
    (n_periods, n_units), data = rows.shape, design.columns(raw, periods)
    scopes = [data.unit, data.grouped, data.common, *data.own.values()]
    xp, (outcome, limits) = namespace(y), design.recorded(y, periods)
    columns = xp.concatenate([*scopes, outcome[None]])
    if not rows.all():
        columns[:, ~rows] = 0.0
    weight, gaps = rows.astype(float), np.diff(design.steps[periods], prepend=design.steps[0] - 1)
    n_rows = padded_rows(n_periods, n_units)
    if len(columns) < n_rows and not (keep_rows or any(part.reads_rows for part in parts)):
        columns = xp.transpose(qr_triangle(columns.T))
        weight, gaps = np.ones(columns.shape[1:]), np.ones(columns.shape[1], int)
        n_rows = len(columns)
    shape, edges = (n_rows, padded_units(n_rows, n_units)), np.cumsum([*map(len, scopes)])
    unit, grouped, common, *own, (response,) = xp.split(pad_to(columns, shape), edges)
    return Data(
        grouped,
        common,
        unit,
        own=dict(zip(data.own, own, strict=True)),
        outcome=response,
        weight=pad_to(weight, shape),
        n_rows=pad_to(rows.sum(0).astype(float), shape[1:]),
        active=np.arange(shape[1]) < n_units,
        gaps=pad_to(gaps.astype(np.int32), shape[:1]),
        limits=limits if limits is None else pad_to(limits * rows, shape),
    )


def _check_columns(past: Past, series: Series) -> None:
    if len(set(past.names)) < (count := len(past.names)):
        raise InputError("Two parts make a column of one name. Rename your part's.")
    require_memory(
        8 * 6 * series.y.size * (count + 1),
        f"A fit of {len(series.y):,} units, {len(series.steps):,} periods and {count} columns",
        "Use fewer periods, lags or regressors.",
    )


def _rough_effects(sketch: Sketch) -> np.ndarray:
    return as_array((sketch.count * sketch.mean).sum(0) / sketch.count.sum(0))


def _explained_variance(sketch: Sketch, first: Any) -> float:
    """The variance of the units' rough effects that their first outcomes explain.

    Groups at different levels have effects that differ by ``1 - rho`` times as much. A prior that
    held the effects closer together than that would hold ``rho`` near 1.
    """
    spread = root_mean_square(first := first - first.mean())
    return scalar((_rough_effects(sketch) * first / either(spread > 0, spread, np.inf)).mean() ** 2)


def _terms(parts: Sequence[Part], context: Context) -> tuple[dict[str, list[Term]], ...]:
    """The terms of the shared scopes, and of each part that keeps some for itself."""
    shared: dict[str, list[Term]] = {"grouped": [], "common": [], "unit": []}
    own = {}
    for part in parts:
        for scope, terms in part.terms(context).items():
            if scope == "own":
                own[part.name] = terms
            else:
                shared[scope] = sorted([*shared[scope], *terms], key=lambda term: term.rank)
    return shared, own


def _select(values: np.ndarray, periods: np.ndarray, units: np.ndarray) -> np.ndarray:
    values = values[..., periods, :]
    return values if len(units) == values.shape[-1] else values[..., units]


# Units that switch groups.


def chains_of(rows: np.ndarray, steps: np.ndarray) -> tuple[Chains, np.ndarray, np.ndarray]:
    """Index the (T, n) rows in use as Markov chains. Also return each row's period and unit."""
    periods, units = np.nonzero(rows)
    from_last = np.cumsum(rows[::-1], 0)[::-1][rows] - 1
    order = np.lexsort([units, from_last])
    periods, units, from_last = periods[order], units[order], from_last[order]
    size = (padded_units(1, len(units)),)
    shape = (n_rows := padded_size(from_last.max() + 1, 2)), padded_units(n_rows, rows.shape[1])
    table = np.full(shape, size[0], np.int32)
    table[places := (shape[0] - 1 - from_last, units)] = np.arange(len(units))

    before = np.vstack([np.full(shape[1], size[0]), table[:-1]])[places]
    gaps = steps[periods] - pad_to(steps[periods].astype(float), (size[0] + 1,), -np.inf)[before]
    chains = Chains(
        table,
        places=pad_to(np.ravel_multi_index(places, shape).astype(np.int32), size),
        units=pad_to(units, size),
        steps=pad_to(steps[periods], size),
        gaps=pad_to(gaps, size, np.inf),
    )
    return chains, periods, units


def rows_as_units(data: Data, periods: np.ndarray, units: np.ndarray, size: int) -> Data:
    """Make each of these rows a unit of its own, padded to `size`. Fields by unit are dropped."""

    def taken(values: np.ndarray) -> np.ndarray:
        return pad_to(values[..., periods, units][..., None, :], (size,))

    found = Data(**jax.tree.map(taken, data.by_row))
    return found._replace(
        n_rows=ABSENT if data.weight is None else found.weight[0],
        active=np.arange(size) < len(units),
        gaps=data.gaps,
        periods=pad_to(periods.astype(np.int32), (size,)),
    )


def switching_data(
    data: Data, rows: np.ndarray, steps: np.ndarray, residuals: np.ndarray, levels: np.ndarray
) -> tuple[Data, Chains]:
    """The data of a model whose units switch, in which each row is a unit with its own label.

    `rows`, `residuals` and `levels` are (T, n). Clustering covariates go with a unit's first row.
    """
    chains, periods, units = chains_of(rows, steps)
    found = rows_as_units(data, periods, units, size := len(chains.units))
    residuals, levels = (pad_to(values[periods, units], (size,)) for values in (residuals, levels))
    is_first = found.active & np.isinf(chains.gaps)
    traits = jax.tree.map(lambda values: values[:, chains.units] * is_first, data.traits)
    sketch = Sketch(found.weight, residuals[None], 0 * found.n_rows)
    return found._replace(sketch=sketch, traits=traits), chains._replace(levels=levels)


# Validating a user's parts.


_PARTITION_FIELDS = (
    *("clock", "labels", "sizes", "log_weights", "breaks", "concentration", "log_sticks"),
    *("free", "distrust", "stickiness"),
)


def check_parts(custom: Sequence[Part], built_in: Sequence[Part]) -> None:
    """Refuse a user's part whose names or methods the sampler would treat wrongly."""
    if not custom:
        return
    fields = [*Structure(partitions.DirichletProcess()).fields(), *_PARTITION_FIELDS]
    fields += [name for part in (*built_in, *custom) for name in part.fields()]
    names = [*(part.name for part in (*built_in, *custom)), "common", "group", "unit"]
    for part in custom:
        faults = {
            "shares its name with another part. Use that part's option, or rename the class": (
                Counter(names)[part.name] > 1
            ),
            "has a field whose name is taken. Rename it": any(
                hasattr(State, name) or Counter(fields)[name] > 1 for name in part.fields()
            ),
            "has a field by group that is also by row or unit, or has no prior. Change that": any(
                "component" in field.axes
                and (field.prior is None or name not in part.fields_along("component"))
                for name, field in part.fields().items()
            ),
            "has a field by row and unit, and so needs a redraw block": (
                part.fields_along("row unit") and not part.redraw()
            ),
            "overrides a method that only a built-in part can. Use mean and log_variance": any(
                hasattr(part, method)
                for method in ("path_prior", "weight", "offset", "log_traits", "log_rows")
            ),
            "has a mean or a log variance but no fields. Give it terms instead": (
                not part.fields() and isinstance(part, MeanTerm | VarianceTerm)
            ),
        }
        if fault := next((fault for fault, is_found in faults.items() if is_found), None):
            raise InputError(f"The part {type(part).__name__} {fault}.")


def check_priors(custom: Sequence[Part], target: Target) -> None:
    """Refuse a user's field that the default blocks could never move from its start."""
    state = initial_state(target, np.zeros(1, np.int32), capacity=1)
    for part in custom:
        for name, field in part.fields().items():
            if field.prior is None:
                continue
            with precision():
                prior = field.law(state, target)
                is_possible = np.isfinite(prior.log_density(getattr(state, name))).all()
            where = f"The field {name!r} of the part {type(part).__name__}"
            if isinstance(prior, Borrowed) and prior.distribution.is_discrete and not part.blocks():
                raise InputError(f"{where} is discrete. Give the part a block that draws it.")
            if not is_possible:
                raise InputError(
                    f"{where} starts where its prior has no density. Give it a start and a support."
                )
