"""A note on links that may have drawn all units into one group."""

import numpy as np

from bgre_jax.estimation.estimate import Estimate

_STRONG_PULL = 5.0


def link_notes(estimate: Estimate) -> list[str]:
    """The note, if the fit has one large group and the links' odds favour that."""
    if (links := estimate.selection.grouping.links) is None or links.is_balanced:
        return []
    pull = links.log_odds[np.isfinite(links.log_odds)].sum()
    if links.sets is not None and links.set_log_odds is not None:
        pull = links.set_log_odds @ (np.bincount(links.sets)[links.sets] - 1) / 2
    sizes = estimate.posterior.draws.states.sizes
    if pull < _STRONG_PULL or (sizes.max(-1) / sizes.sum(-1)).mean() < 0.9:
        return []
    return [
        "Nearly all units are in one group, and the links may be why: one group meets every belief "
        f"that two units are alike, which is worth up to {pull:.0f} in log odds. Compare a fit "
        "without links, or add pairs that are unlike, with probabilities under 0.5."
    ]
