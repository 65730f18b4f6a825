"""What `auto` decides from a panel: the kind of outcome, and its members' weights."""

from bgre_jax.errors import InputError
from bgre_jax.estimation.cautions.wild_values import wild_value_notes
from bgre_jax.families.choice import WILD, Candidate, Choice, weigh
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes.links import COUNT_SHIFT, describe_outcome, link_of
from bgre_jax.models.outcomes.recognition import recognise
from bgre_jax.models.pools import Pool
from bgre_jax.models.prior import Prior
from bgre_jax.models.setup import Selection, series_of
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import quoted
from bgre_jax.samplers.sampler import Sweep

_SCALES = {
    "binary": "those of a probit",
    "censored": "those of a Tobit",
    "count": "those of a rounded Tobit",
}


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
    kind, name = Model(**options), panel.outcome
    shift = kind.shift or COUNT_SHIFT * (kind.outcome == "count")
    scale = _SCALES[kind.outcome] + (f" of log({name} + {shift:g})" if shift else "")
    return model, (
        f"Took {quoted(name)} to be {describe_outcome(kind)}, and forecasts keep to that. A "
        f"regression's coefficients are {scale}: see average_effects(). To overrule this, use "
        "bg.CATALOGUE['auto'].replace(outcome='continuous'), or --outcome continuous.",
    )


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
    elif wild_value_notes(panel, link_of(regression, panel.y)):
        choice = Choice(0.0, WILD)
    else:
        one, other = (
            Candidate(model, series_of(panel, selections[name].columns), selections[name].grouping)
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
