"""What `auto` decides from a panel: the kind of outcome, and its members' weights."""

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.estimation.outliers import find_wild, wild_value_notes
from bgre_jax.families.choice import WILD, Candidate, Choice, out_of_scale, weigh
from bgre_jax.families.registry import family_of
from bgre_jax.models.bounds import since_launch
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import describe_outcome, link_of, recognise
from bgre_jax.models.prior import Prior
from bgre_jax.models.setup import Selection, without_units
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, listing, quoted
from bgre_jax.samplers.sampler import Sweep

_MOST_APART = 0.2
"""The largest share of the units that a regression may leave out."""


def recognised(
    panel: Panel, model: Model | Pool, prior: Prior, sweep: Sweep | None
) -> tuple[Model | Pool, tuple[str, ...]]:
    """The model for the panel's kind of outcome, with a note if that changed it.

    A user's prior, sweep or options that were written for a continuous outcome keep it so.
    """
    is_open = isinstance(model, Pool) and model.recognises and prior == Prior() and not sweep
    if not (is_open and (options := recognise(panel))):
        return model, ()
    try:
        model = model.replace(**options)
    except InputError:
        return model, ()
    return model, (
        f"Took {quoted(panel.outcome)} to be {describe_outcome(Model(**options))}, and forecasts "
        "keep to that. To overrule this, use bg.CATALOGUE['auto'].replace(outcome='continuous'), "
        "or --outcome continuous.",
    )


def select(panel: Panel, model: Model, *, is_automatic: bool) -> Selection:
    """What a model takes from a panel.

    A regression of `auto` is fitted without the few units that would sway it, if there are such.
    """
    family = family_of(model)
    selection = family.select(panel, model)
    if not (is_automatic and (apart := _swaying_units(panel, model))):
        return selection
    note = (
        f"The regression leaves out {count(len(apart), 'unit')} whose launch, jump or size would "
        f"sway it: {listing(panel.units[list(apart)])}. Smoothing alone forecasts those."
    )
    rest = family.select(without_units(panel, apart), model)
    return rest._replace(notes=(*selection.notes, note), apart=apart)


def _swaying_units(panel: Panel, model: Model) -> tuple[int, ...]:
    """The units that a regression can leave to smoothing. There are none if they would be many."""
    # A binary outcome has no smoothing, and flat effects cannot forecast a unit that they lack.
    if model.family != "regression" or model.outcome == "binary" or model.unit_effects == "flat":
        return ()
    link = link_of(model, panel.y)
    values = panel.y if link is None else link.as_lag(panel.y)
    wild = find_wild(values)
    is_apart = out_of_scale(values) | (np.isnan(since_launch(panel.y)) > np.isnan(panel.y)).any(1)
    is_apart[wild.units] = is_apart[wild.cells[:, 0]] = True
    # A pool's members must have one link, which depends on the largest outcome.
    if is_apart.mean() > _MOST_APART or link != link_of(model, panel.y[~is_apart]):
        return ()
    return tuple(np.flatnonzero(is_apart).tolist())


def is_plain(model: Model) -> bool:
    """Whether a model is the default regression, for any kind of outcome."""
    return model == Model(**model.outcome_options())


def shares(pool: Pool, regressions: float) -> dict[str, float]:
    """The members' weights in a pool that chooses, given the total of all but the last."""
    *names, last = (name for name, _ in pool.members)
    own = [weight / sum(pool.weights[:-1]) for weight in pool.weights[:-1]] if names[1:] else [1.0]
    found = {name: regressions * share for name, share in zip(names, own, strict=True)}
    return found | {last: 1 - regressions}


def choose(
    panel: Panel,
    pool: Pool,
    selections: dict[str, Selection],
    prior: Prior,
    sweep: Sweep | None,
    chains: int,
    seed: int,
) -> tuple[dict[str, float], tuple[str, ...]]:
    """The members to fit with their weights, and a note that says why.

    The last regression stands for all. The first is fitted for its tables, even if it gets no
    weight, when the user has shaped it.
    """
    (first, regression), rivals = pool.members[0], pool.members[-2:]
    if len(selections) < len(pool.members):
        choice = Choice(0.0, "the regression cannot be fitted to this panel")
    elif wild_value_notes(
        without_units(panel, selections[first].apart), link_of(regression, panel.y)
    ):
        choice = Choice(0.0, WILD)
    else:
        one, other = (
            Candidate(model, selections[name].series(panel), selections[name].grouping)
            for name, model in rivals
        )
        choice = weigh(one, other, prior, chains, seed)
    is_shaped = first in selections and (sweep or prior != Prior() or not is_plain(regression))
    weights = shares(pool, choice.weight)
    weights = {name: one for name, one in weights.items() if one or (is_shaped and name == first)}
    chosen = " and ".join(f"{name} ({weight:.0%})" for name, weight in weights.items() if weight)
    return weights, (
        f"Forecasts come from {chosen}: {choice.reason}. Tables describe {next(iter(weights))}.",
    )
