"""A fit from the draws of another sampler."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bgre_jax._runtime.checks import check_whole
from bgre_jax._runtime.random import key_words
from bgre_jax.errors import ConvergenceWarning, InputError
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.result import Fit
from bgre_jax.families.base import Posterior
from bgre_jax.models.catalogue import model_name
from bgre_jax.models.problem import Problem
from bgre_jax.models.setup import source_of
from bgre_jax.samplers.draws import Draws
from bgre_jax.samplers.driver import Settings
from bgre_jax.samplers.foreign import complete_draws

_FOREIGN = (
    "The draws are from your own sampler. Unlike bg.fit, NUTS seldom leaves the grouping that it "
    "starts in; and of variational draws, R-hat and effective sizes say nothing."
)
_FULL_SHARE = 0.05


def from_draws(setup: Problem, draws: Any, *, seed: int = 0) -> Fit:
    """A fit from NumPyro's draws of `bgre_jax.models.numpyro_model`, to use like any other.

    Each unit's group is drawn given each draw's parameters.

    Parameters
    ----------
    setup
        The result of `bgre_jax.models.prepare` that the model was made from.
    draws
        Arrays by site, over (chain, draw) or over draws alone, with the deterministic sites: what
        ``mcmc.get_samples(group_by_chain=True)`` or ``guide.sample_posterior`` gives. Or the
        ``MCMC`` itself, whose divergences are then noted.
    seed
        For the groups, and for forecasts.

    Raises
    ------
    InputError
        If the draws lack a site, are not finite, or are not of this setup's shapes.

    Warns
    -----
    ConvergenceWarning
        If chains disagree, or effective draws are few.
    """
    source = source_of(setup.target) if isinstance(setup, Problem) else None
    if source is None:
        raise InputError(
            "from_draws needs the whole result of bg.models.prepare, and not a copy. Call it again."
        )
    stats = {}
    if hasattr(draws, "get_extra_fields"):
        fields = draws.get_extra_fields(group_by_chain=True)
        stats = {name: np.asarray(one) for name, one in fields.items() if np.ndim(one) == 2}
        draws = draws.get_samples(group_by_chain=True)
    if not isinstance(draws, Mapping):
        raise InputError(
            f"draws must be a dict of arrays by site or an MCMC, not a {type(draws).__name__}."
        )
    seed = check_whole("seed", seed, 0)
    made = complete_draws(key_words(seed), draws, setup.target)._replace(stats=stats)
    notes = *source.selection.notes, _FOREIGN, *_notes(made, setup)
    n_chains, n_draws = made.states.clock.shape
    estimate = Estimate(
        source.panel,
        source.model,
        source.prior,
        source.selection._replace(notes=notes),
        Posterior.of(setup, made),
        Settings(n_chains, n_draws, warmup=0),
        seed,
    )
    result = Fit({model_name(source.model): estimate})
    if result.warnings:
        warnings.warn(" ".join(result.warnings), ConvergenceWarning, stacklevel=2)
    return result


def _notes(draws: Draws, setup: Problem) -> list[str]:
    notes, sizes = [], np.asarray(draws.states.sizes)
    if n_diverged := int(np.sum(draws.stats.get("diverging", 0))):
        notes.append(
            f"{n_diverged:,} of {draws.states.clock.size:,} steps diverged, so the draws may miss "
            "part of the posterior. Raise target_accept_prob."
        )
    share = (sizes[..., setup.target.prior.n_named :] > 0).all(-1).mean()
    if setup.target.structure.partition.can_grow and share > _FULL_SHARE:
        notes.append(
            f"All {sizes.shape[-1]} groups are in use in {share:.0%} of the draws, so the "
            "truncation may hide more. Raise it."
        )
    return notes
