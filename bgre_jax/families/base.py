"""What a family of models is, and the arrays that it hands to tables and forecasts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np

from bgre_jax.core.state import State
from bgre_jax.families.shocks import Shocks
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import USUAL_COMPONENTS, Mixture
from bgre_jax.models.grouping import Grouping, TraitTable
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.series import Series
from bgre_jax.models.setup import Selection
from bgre_jax.panel import Panel
from bgre_jax.partitions.dependent import Chains
from bgre_jax.samplers.sampler import Draws, Sampler

Structure = TypeVar("Structure")
Design = TypeVar("Design")
Hyperprior = TypeVar("Hyperprior")


class Posterior(NamedTuple, Generic[Structure, Design, Hyperprior]):
    """Draws, and the model they are of: all that a fit stores of them.

    Attributes
    ----------
    structure, prior
        Those of the target.
    design
        What ties the target to the panel. Its ``steps`` are those of the fitted periods.
    units
        The fitted units' positions in the panel.
    draws
    """

    structure: Structure
    design: Design
    prior: Hyperprior
    units: np.ndarray
    draws: Draws

    @classmethod
    def of(cls, problem: tuple[Any, Any, np.ndarray], draws: Draws) -> "Posterior":
        """That of a `Family.problem`."""
        target, design, units = problem
        return cls(target.structure, design, target.prior, units, draws)


class Parameters(NamedTuple):
    """Draws by (chain, draw) of quantities that do not depend on labels.

    `coefficients` names those of the outcome's lags and of the formula's columns, in order. They
    are `collinear` if terms made from the past overlap with them, so that only forecasts matter.
    `n_lags` counts the first kind. It is None in a family whose mean is not a group's effect plus
    the coefficients times their columns. Quantities that are `descriptive` only tell of the
    grouping, as the number of groups does. Slopes are `immediate` if a change in a regressor has
    its whole effect at once. Those that users' parts add are `watched` for convergence.
    """

    draws: dict[str, np.ndarray]
    coefficients: list[str]
    collinear: bool = False
    n_lags: int | None = None
    descriptive: tuple[str, ...] = ()
    immediate: bool = False
    watched: tuple[str, ...] = ()


class Groups(NamedTuple):
    """G groups of the n fitted units, in S complete draws.

    Attributes
    ----------
    states
    members : (n,)
        Each unit's group.
    matches : (S, G)
        The component that stands for each group in each draw.
    """

    states: State
    members: np.ndarray
    matches: np.ndarray


class FittedRows(NamedTuple):
    """Some fitted rows, in order of unit and period.

    Attributes
    ----------
    units, steps : (n,)
        Positions in the panel's units, and calendar steps.
    observed : (n,)
    distribution
        Component s is the outcome's distribution in draw s, given the unit's past and its group.
    """

    units: np.ndarray
    steps: np.ndarray
    observed: np.ndarray
    distribution: Mixture


class Origins(NamedTuple):
    """M units to forecast for the H calendar steps after a panel's last period.

    Attributes
    ----------
    series
        Their history, which may go on past the fitted periods.
    fitted : (M,)
        Each unit's position among the fitted units, or -1.
    regressors : (M, H, p)
    membership : (M, P)
        What a table or a known grouping says of the units that were not fitted.
    traits
        Their columns of ``membership_by``.
    missed
        See `ForecastInputs`. The series then ends early, perhaps before the last fitted period.
    shocks
        What units share in the errors of a regression that takes them to be independent.
    """

    series: Series
    fitted: np.ndarray
    regressors: np.ndarray
    membership: np.ndarray | None = None
    traits: TraitTable | None = None
    missed: int = 0
    shocks: Shocks | None = None

    def of_units(self, units: np.ndarray) -> "Origins":
        """Some of the units."""
        return Origins(
            self.series.of_units(units),
            self.fitted[units],
            self.regressors[units],
            None if self.membership is None else self.membership[units],
            self.traits and self.traits.of_units(units),
            self.missed,
            self.shocks,
        )


class Family(ABC):
    """A kind of model: how it is fitted, forecast and summarised.

    Results are in the data's units, and `regressors` names the formula's columns that are in use.
    A family may also meet any of `HasDensity`, `HasPriorDraws` and `HasRelations`.

    Attributes
    ----------
    sampler
        Its starts and blocks.
    records
        Its own classes that a saved fit holds. Their names and fields are part of the file format.
    """

    sampler: ClassVar[Sampler]
    records: ClassVar[tuple[type, ...]] = ()

    @abstractmethod
    def select(self, panel: Panel, model: Model) -> Selection:
        """Choose the regressors and read the groups, or refuse a panel that cannot be fitted."""

    @abstractmethod
    def problem(
        self, series: Series, model: Model, prior: Prior, grouping: Grouping
    ) -> tuple[Any, Any, np.ndarray]:
        """A panel's target, its design, and the positions of the units that are fitted."""

    @abstractmethod
    def predictive(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = USUAL_COMPONENTS
    ) -> Predictive:
        """The forecasts of some units, as mixtures of at `most` so many components."""

    @abstractmethod
    def fitted_rows(
        self, posterior: Posterior, series: Series, states: State
    ) -> Iterator[FittedRows]:
        """The rows of the fitted units' `series` in S complete `states`, in batches."""

    @abstractmethod
    def parameters(self, posterior: Posterior, regressors: list[str]) -> Parameters:
        """The rows of a summary, with the `partition_values` among them."""

    @abstractmethod
    def group_parameters(
        self, posterior: Posterior, groups: Groups, regressors: list[str]
    ) -> dict[str, np.ndarray]:
        """(S, G) What tells the groups apart, with ``effect`` and ``sigma`` first."""

    @abstractmethod
    def group_effects(self, posterior: Posterior, groups: Groups) -> np.ndarray:
        """(S, G, T) Each group's effect in each fitted period."""

    @abstractmethod
    def unit_coefficients(
        self, posterior: Posterior, states: State, units: np.ndarray
    ) -> np.ndarray:
        """(S, n, terms) Some fitted units' last intercept, then their `Parameters.coefficients`."""

    @abstractmethod
    def describe_prior(self, posterior: Posterior, model: Model, prior: Prior) -> dict[str, str]:
        """The main parts of the prior in force, as labelled lines."""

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

    def prior_notes(self, posterior: Posterior) -> list[str]:
        """Notes on what the prior decides, and the data do not. By default there are none."""
        return []

    def label_chains(self, posterior: Posterior) -> Chains | None:
        """Each label's unit and period, if units change group. By default a unit has one label."""
        return None

    def omitted_shocks(self, model: Model, posterior: Posterior, series: Series) -> Shocks | None:
        """The common shocks in errors that the model takes as independent, for ``auto`` to add."""
        return None

    def mixes_quickly(self, model: Model) -> bool:
        """Whether a simulation study may use its short runs. By default it uses long ones."""
        return False

    def tracing_obstacle(self, model: Model) -> str | None:
        """What keeps a study from tracing a whole replication of the model, or None."""
        return "a family other than the regression"


@runtime_checkable
class HasDensity(Protocol):
    """A family whose posterior other samplers can use, given the target of its `Family.problem`."""

    def log_density(self, parameters: Any, target: Any) -> Any:
        """The log of the prior density times the likelihood, for parameters by name."""

    def numpyro_model(self, target: Any, **options: Any) -> Any:
        """The same posterior as a NumPyro model."""


@runtime_checkable
class HasPriorDraws(Protocol):
    """A family whose prior can be sampled, and so exported to ArviZ."""

    def prior_draws(self, posterior: Posterior, data: Any, count: int, seed: int) -> Draws:
        """One chain of independent draws from the prior, for the `data` of its target."""

    def log_prior(
        self, posterior: Posterior, data: Any, regressors: list[str]
    ) -> dict[str, np.ndarray]:
        """(chain, draw) The log prior of each parameter at the top of the hierarchy."""


@runtime_checkable
class HasRelations(Protocol):
    """A family in which each group may or may not have a long-run relation."""

    def relations(self, posterior: Posterior, groups: Groups) -> np.ndarray:
        """(S, G, 1 + p) An autoregression's rho and slopes, or NaN where the group has none."""
