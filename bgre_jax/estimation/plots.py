"""A fit's matplotlib figures."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bgre_jax._runtime.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.estimation import grouping, profiles, tables
from bgre_jax.estimation.estimate import FittedModel, named_columns
from bgre_jax.estimation.profiles import Fitted, groups_of, profiles_of
from bgre_jax.forecasting.base import column_names
from bgre_jax.reports import content, fit_plots

_CHECKED_ROWS = 30_000


def _sigma(estimate: FittedModel) -> pd.DataFrame:
    """Each group's error scale, with its interval. Only constant effects are drawn beside it."""
    return pd.DataFrame(tables.describe(tables.group_parameters(estimate)["sigma"], 0.95))


def _plot_chains(fit: Fitted) -> Figure:
    chosen, missed = profiles.main_chains(fit.estimate)
    return fit_plots.plot_chains(chosen, fit.summary(), missed)


def _plot_check(fit: Fitted) -> Figure:
    estimate = fit.estimate
    rows = profiles.replicates(estimate, _CHECKED_ROWS)
    return fit_plots.plot_check(
        estimate.panel,
        content.compare(estimate.panel, rows, has_remedies=profiles.has_remedies(estimate.model)),
        content.explain(rows, len(estimate.posterior.units)),
    )


def _plot_profiles(fit: Fitted, keep: Sequence[str] = ()) -> Figure:
    named = named_columns(fit.estimates.values(), keep)
    return fit_plots.plot_profiles(profiles_of(fit, among=named))


KINDS: dict[str, Callable[[Fitted], Figure]] = {
    "groups": lambda fit: fit_plots.plot_groups(groups_of(fit)),
    "profiles": _plot_profiles,
    "effects": lambda fit: fit_plots.plot_effects(
        groups_of(fit), fit.effects(), lambda: _sigma(fit.estimate)
    ),
    "n_groups": lambda fit: fit_plots.plot_n_groups(
        groups_of(fit), fit.estimate.parameters.draws["n_groups"]
    ),
    "similarity": lambda fit: fit_plots.plot_similarity(
        groups_of(fit), lambda some: grouping.similarity(fit.estimate.labels[:, some])
    ),
    "convergence": _plot_chains,
    "check": _plot_check,
    "moves": lambda fit: fit_plots.plot_moves(fit.estimate.panel, *tables.courses(fit.estimate)),
}


def plot(fit: Fitted, kind: str, keep: Any) -> Figure:
    """See `Fit.plot`."""
    check_choice("kind", kind, KINDS)
    if not (kept := column_names(keep, "keep")):
        return KINDS[kind](fit)
    if kind != "profiles":
        raise InputError(f"The plot {kind!r} shows no columns. Leave out keep, or plot 'profiles'.")
    return _plot_profiles(fit, kept)
