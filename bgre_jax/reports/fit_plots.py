"""The plots of a fit, by name."""

from collections.abc import Callable

from matplotlib.figure import Figure

from bgre_jax._support.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.result import Fit
from bgre_jax.reports import group_plots
from bgre_jax.reports.chain_plots import plot_chains
from bgre_jax.reports.check_plots import plot_check

KINDS: dict[str, Callable[[Estimate], Figure]] = {
    "groups": group_plots.plot_groups,
    "effects": group_plots.plot_effects,
    "n_groups": group_plots.plot_n_groups,
    "similarity": group_plots.plot_similarity,
    "convergence": plot_chains,
    "check": plot_check,
}


def plot_fit(fit: Fit, kind: str = "groups") -> Figure:
    """Draw a fit, or the first member of a pool.

    Parameters
    ----------
    fit
    kind
        ``"groups"``: the outcome's paths in each group. ``"effects"``: each group's effect, with
        its interval. ``"n_groups"``: the posterior of the number of groups. ``"similarity"``: the
        probability that two units share a group. ``"convergence"``: each chain's trace, running
        mean and autocorrelation. ``"check"``: the data beside what the model would produce.
    """
    check_fit(fit)
    check_choice("kind", kind, KINDS)
    return KINDS[kind](fit.estimate)


def check_fit(fit: object) -> None:
    """Refuse anything but a fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"fit must come from bg.fit or bg.load, not be a {type(fit).__name__}.")
