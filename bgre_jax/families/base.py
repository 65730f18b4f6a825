"""The interface `Family`, which every kind of model implements, and the arrays that it exchanges.

A fit calls `Family.select` and `Family.problem`, and runs `Family.sampler` on the target. Forecasts
and tables then pass the resulting `Posterior` to the other methods. To add a family, subclass
`Family` and `bgre_jax.models.registry.FamilyOptions`, and call `register_family`. The manual's page
"Families" lists the pieces, `basic` has a ready-made target and sampler, and the repository's
``models/own_family.py`` is a whole family.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.families.shocks import Shocks
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import USUAL_COMPONENTS, Mixture
from bgre_jax.models.grouping import Grouping, TraitTable
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.series import Series
from bgre_jax.models.setup import Selection, Source, select
from bgre_jax.panel import Panel
from bgre_jax.partitions.dependent import Chains
from bgre_jax.parts.tabulated import ErrorTable
from bgre_jax.samplers import completion
from bgre_jax.samplers.driver import Settings
from bgre_jax.samplers.sampler import Draws, Sampler

Structure = TypeVar("Structure")
Design = TypeVar("Design")
Hyperprior = TypeVar("Hyperprior")


class Posterior(NamedTuple, Generic[Structure, Design, Hyperprior]):
    """The posterior draws, with all that is needed to interpret them. A saved fit holds this.

    Attributes
    ----------
    structure, prior
        The target's static structure and its hyperparameters.
    design
        The family's map between the panel and the target. Its ``steps`` are the fitted periods.
    units, draws
        The fitted units' positions in the panel, and the sampler's output.
    """

    structure: Structure
    design: Design
    prior: Hyperprior
    units: np.ndarray
    draws: Draws

    @classmethod
    def of(cls, problem: tuple[Any, Any, np.ndarray], draws: Draws) -> "Posterior":
        """Join the result of `Family.problem` with the draws from its target."""
        target, design, units = problem
        return cls(target.structure, design, target.prior, units, draws)


class Parameters(NamedTuple):
    """The rows of a summary: quantities that are invariant to label switching.

    Attributes
    ----------
    draws
        Each quantity's (chain, draw) values, by name.
    coefficients
        The names of the coefficients on the outcome's lags and the formula's columns, in order.
    collinear
        Whether terms made from the past are collinear with those, so that only forecasts matter.
    n_lags
        How many coefficients are on lags. None unless the mean is an effect plus linear terms.
    descriptive, watched
        Quantities that only describe the grouping, and extra ones to check for convergence.
    immediate
        Whether a coefficient is a regressor's whole effect on the outcome, but for any `delayed`.
    delayed
        Pairs of names: one of the `coefficients`, and the lag of it that the model adds.
    approximate
        Whether the draws are independent ones from an approximation, so that no chain can fail.
    """

    draws: dict[str, np.ndarray]
    coefficients: list[str]
    collinear: bool = False
    n_lags: int | None = None
    descriptive: tuple[str, ...] = ()
    immediate: bool = False
    watched: tuple[str, ...] = ()
    delayed: tuple[tuple[str, str], ...] = ()
    approximate: bool = False


class Groups(NamedTuple):
    """A point estimate of G groups of the n fitted units, matched to S complete draws, `states`.

    ``members`` is each unit's (n,) group, and ``matches`` is the (S, G) mixture component that
    corresponds to each group in each draw.
    """

    states: State
    members: np.ndarray
    matches: np.ndarray

    def member_means(self, values: np.ndarray) -> np.ndarray:
        """(S, G) The means of (S, n) values over each group's `members`."""
        totals = np.array([np.bincount(self.members, one) for one in values])
        return totals / np.bincount(self.members)

    def means(self, values: np.ndarray) -> np.ndarray:
        """(S, G, k) The means of (k, n) values in each group's component, for a few draws."""
        labels, is_known = self.states.labels[:, : values.shape[1]], ~np.isnan(values)
        step, filled = -(-len(labels) * values.size // 2**28), np.nan_to_num(values)
        means = []
        for own, components in zip(labels[::step], self.matches[::step], strict=True):
            is_member = (own == components[:, None]).astype(float)
            counts = is_member @ is_known.T
            means.append(is_member @ filled.T / np.where(counts > 0, counts, np.nan))
        found = np.array(means)
        return np.where(np.isnan(found), robust.mean(found), found)


class FittedRows(NamedTuple):
    """Some fitted rows, in order of unit and period.

    Attributes
    ----------
    units, steps : (n,)
        Positions in the panel's units, and calendar steps.
    observed : (n,)
    distribution
        Component s is the outcome's distribution in draw s, given the unit's past and its group.
    errors
        If given, the components are not normal, but have this shape, of mean 0 and sd 1.
    """

    units: np.ndarray
    steps: np.ndarray
    observed: np.ndarray
    distribution: Mixture
    errors: ErrorTable | None = None


class Origins(NamedTuple):
    """The data from which M units are forecast, for the H calendar steps after a panel's last.

    Attributes
    ----------
    series, regressors
        Their history, which may go past the fitted periods, and their (M, H, p) future regressors.
    fitted : (M,)
        Each unit's position among the fitted units, or -1.
    membership : (M, P)
        For units that were not fitted, the probabilities of the named groups.
    traits
        Their clustering covariates, the columns of ``membership_by``.
    missed
        See `ForecastInputs`. The series then ends early, perhaps before the last fitted period.
    shocks
        Common shocks to add to a regression that takes its errors to be independent.
    """

    series: Series
    fitted: np.ndarray
    regressors: np.ndarray
    membership: np.ndarray | None = None
    traits: TraitTable | None = None
    missed: int = 0
    shocks: Shocks | None = None

    def of_units(self, units: np.ndarray) -> "Origins":
        """Select some of the units."""
        return self._replace(
            series=self.series.of_units(units),
            fitted=self.fitted[units],
            regressors=self.regressors[units],
            membership=None if self.membership is None else self.membership[units],
            traits=self.traits and self.traits.of_units(units),
        )


class Family(ABC):
    """A kind of model: how it is fitted, forecast and summarised.

    Results are in the data's units, and `regressors` names the formula's columns that are in use.
    A family may also implement `HasComponents` or `HasRelations`.

    Attributes
    ----------
    sampler
        Its starting states and Gibbs blocks.
    records
        Its own classes that a saved fit holds. Their names and fields are part of the file format.

    Examples
    --------
    >>> from bgre_jax.families.base import HasRelations, family_of
    >>> isinstance(family_of(bg.CATALOGUE["cointegrated"]), HasRelations)
    True
    """

    sampler: ClassVar[Sampler]
    records: ClassVar[tuple[type, ...]] = ()

    @abstractmethod
    def problem(
        self, series: Series, model: Model, prior: Prior, grouping: Grouping
    ) -> tuple[Any, Any, np.ndarray]:
        """Build the sampler's target, the `Posterior.design`, and the fitted units' positions."""

    @abstractmethod
    def predictive(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = USUAL_COMPONENTS
    ) -> Predictive:
        """The predictive distribution of some units, as mixtures of up to `most` components."""

    @abstractmethod
    def fitted_rows(
        self, posterior: Posterior, series: Series, states: State
    ) -> Iterator[FittedRows]:
        """Yield, in batches, the in-sample distribution of each row in each of S `states`."""

    @abstractmethod
    def parameters(self, posterior: Posterior, regressors: list[str]) -> Parameters:
        """The rows of a summary, with the `partition_values` among them."""

    @abstractmethod
    def group_parameters(
        self, posterior: Posterior, groups: Groups, regressors: list[str]
    ) -> dict[str, np.ndarray]:
        """(S, G) Each group's parameters by name, with ``effect`` and ``sigma`` first."""

    @abstractmethod
    def unit_coefficients(
        self, posterior: Posterior, states: State, units: np.ndarray
    ) -> np.ndarray:
        """(S, n, terms) Some fitted units' last intercept, then their `Parameters.coefficients`."""

    def select(self, panel: Panel, model: Model) -> Selection:
        """Choose the regressors and read the groups, or refuse a panel that cannot be fitted.

        By default a row is used if it has the outcome, the model's lags of it and the regressors.
        """
        return select(panel, model)

    def approximate(self, problem: tuple, settings: Settings, seed: int) -> Draws | None:
        """Draws from an approximate posterior of a `problem`. By default None, to run chains."""
        return None

    def density(
        self, series: Series, model: Model, prior: Prior, grouping: Grouping
    ) -> tuple[Any, Any, np.ndarray]:
        """Like `problem`, but the target's structure is a `bgre_jax.models.Density`.

        That gives the family a log density, a mode, a NumPyro model, fits from that model's draws,
        and draws from its prior. By default it has none of them.
        """
        raise InputError(
            f"The family {model.family!r} has no density, so it has no NumPyro model and no prior "
            "to draw from. Give it the method `density`, as the manual's page Families shows."
        )

    def prior_draws(self, posterior: Posterior, target: Any, count: int, seed: int) -> Draws:
        """One chain of independent draws from the prior, given the target from `density`."""
        return completion.prior_draws(target, count, seed)

    def log_prior(
        self, posterior: Posterior, target: Any, regressors: list[str]
    ) -> dict[str, np.ndarray]:
        """(chain, draw) The log prior of each top-level parameter. By default there are none."""
        return {}

    def unit_log_likelihoods(self, posterior: Posterior, source: Source) -> np.ndarray:
        """(chain, draw, n) The log density of each unit's outcomes, with its group summed out."""
        raise InputError(
            "Only a regression without links or switching has a likelihood by unit. Score both "
            "sides by row, with log_likelihood=True: bg.from_draws makes a fit of a NumPyro run."
        )

    def describe_prior(self, posterior: Posterior, model: Model, prior: Prior) -> dict[str, str]:
        """The main parts of the prior in force, as labelled lines. By default there are none."""
        return {}

    def group_effects(self, posterior: Posterior, groups: Groups) -> np.ndarray:
        """(S, G, T) Each group's effect in each fitted period.

        By default it is the mean of the members' intercepts, and is the same in all periods.
        """
        units = np.arange(len(groups.members))
        means = groups.member_means(self.unit_coefficients(posterior, groups.states, units)[..., 0])
        return np.repeat(means[..., None], len(posterior.design.steps), 2)

    def mean_effects(self, posterior: Posterior, states: State) -> np.ndarray:
        """(T,) The posterior mean of the units' mean intercept, in each fitted period.

        The default suits a family whose `group_effects` are means over the groups' members.
        """
        everyone = Groups(states, np.zeros(len(posterior.units), int), np.zeros(0))
        return self.group_effects(posterior, everyone).mean((0, 1))

    def group_words(
        self, posterior: Posterior, groups: Groups, panel: Panel
    ) -> dict[str, list[str]]:
        """Columns of text that describe each group. By default there are none."""
        return {}

    def findings(self, posterior: Posterior) -> list[str]:
        """Notes on what the fit found, and on how it was made. By default there are none."""
        return []

    def prior_notes(self, posterior: Posterior) -> list[str]:
        """Notes on results that the prior drives more than the data. By default there are none."""
        return []

    def label_chains(self, posterior: Posterior) -> Chains | None:
        """Each label's unit and period, if units change group. By default a unit has one label."""
        return None

    def omitted_shocks(self, model: Model, posterior: Posterior, series: Series) -> Shocks | None:
        """Estimate common shocks in errors that the model takes as independent, for ``auto``."""
        return None

    def mixes_quickly(self, model: Model) -> bool:
        """Whether a simulation study may use its short runs. By default it uses long ones."""
        return False

    def tracing_obstacle(self, model: Model) -> str | None:
        """Why a study cannot compile a whole replication as one JAX program, or None if it can."""
        return "a family other than the regression"


@runtime_checkable
class HasComponents(Protocol):
    """A family whose forecast is a sum of named components."""

    def components(
        self, posterior: Posterior, origins: Origins, rows: np.ndarray, regressors: list[str]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The past and future steps, and (rows, steps) values for `Fit.components`, by name."""


@runtime_checkable
class HasRelations(Protocol):
    """A family in which each group may or may not have a long-run relation."""

    def relations(self, posterior: Posterior, groups: Groups) -> np.ndarray:
        """(S, G, 1 + p) Each relation as ``y = rho lag(y) + slopes'x``, or NaN if there is none."""


def family_of(model: Model) -> Family:
    """The family that fits a model."""
    return model.family_options.family(model)
