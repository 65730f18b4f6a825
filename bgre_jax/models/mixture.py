"""`Density`: what a family states so that other samplers can use its posterior.

That is its parameters with their priors, and each unit's log likelihood in each of K components.
`log_density`, `posterior_mode`, `numpyro_model`, `bgre_jax.from_draws` and the export of the prior
are written once, against this class. `Family.density` gives a target whose structure is one.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.random import Key
from bgre_jax.core import likelihood
from bgre_jax.core.distributions import Field, Number
from bgre_jax.core.part import one_of
from bgre_jax.core.partition import PartitionPrior, new_state
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure, Target, initial_state, within_variance
from bgre_jax.errors import InputError
from bgre_jax.models.initialisation import refine_partition
from bgre_jax.models.labels import draw_labels, log_label_prior, only, padded, sum_labels
from bgre_jax.parts.traits import FadingTraits


@dataclass(frozen=True)
class Density(ABC):
    """The static structure of a mixture's posterior, whose parameters are all continuous.

    A subclass is a frozen dataclass. A `held` argument is the (K, N) result of `labels.only`.

    Attributes
    ----------
    partition
        The prior on partitions.
    replicates
        Whether a draw from the prior is enough to replicate the outcomes.

    Examples
    --------
    >>> density = bg.models.prepare(formula, past, **keys, model="smoothing").target.structure
    >>> isinstance(density, bg.models.Density), density.fields()["level_gain"].prior
    (True, Beta(successes=1.0, failures=1.0))
    """

    partition: PartitionPrior
    replicates: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @abstractmethod
    def fields(self) -> dict[str, Field]:
        """The parameters, each after those on which its prior depends. One must be by component.

        A field without a prior is one that only `complete` sets.
        """

    @abstractmethod
    def log_likelihoods(self, state: State, target: Any) -> Array:
        """(K, N) Each unit's log likelihood, were it in each component."""

    @abstractmethod
    def features(self, target: Any) -> np.ndarray:
        """(m, N) Rough statistics in which the groups differ, to start the search for a mode."""

    @abstractmethod
    def adopt(self, draws: Any, design: Any) -> tuple[Any, Any, Any]:
        """The structure, design and `Draws` of the family's `Posterior`, from completed draws."""

    @property
    def last_field(self) -> str:
        """A parameter that is always sampled, as one site, and on which no prior depends."""
        return next(name for name, one in reversed(self.fields().items()) if one.prior is not None)

    def log_summed(self, state: State, target: Any, held: Array) -> Array:
        """(N,) Terms that add up to the log likelihood, with all that is discrete summed out."""
        return sum_labels(self.log_likelihoods(state, target) + held, state, target)

    def log_given(self, state: State, target: Any, labels: Values) -> Array:
        """(N,) Terms that add up to the log likelihood given the labels."""
        held = only(labels, len(state.sizes), target)
        return self.log_summed(state, target, held) - sum_labels(held, state, target)

    def log_covariates(self, state: State, target: Any) -> Number:
        """(K, N) The part of `log_likelihoods` that is of clustering covariates, not outcomes."""
        return 0.0

    def signal(self, name: str, variance: Array, state: State, target: Any) -> Array | None:
        """The data's precision over the prior's, for a normal field to be partially non-centred."""
        return None

    def empty_state(self, target: Any, n_components: int) -> State:
        """A state without labels, whose fields have the shapes of the parameters."""
        return new_state(target, self.fields(), n_components)

    def first_state(self, target: Any, n_components: int) -> State:
        """An `empty_state` of NumPy arrays, at which the density is positive."""
        with precision():
            return jax.tree.map(np.asarray, self.empty_state(target, n_components))

    def starts(self, target: Any, n_components: int) -> list[np.ndarray]:
        """Starting partitions: equal bands along the first principal component of `features`."""
        n_units = int(target.data.active.sum())
        values = self.features(target)[:, :n_units]
        values = values - values.mean(1, keepdims=True)
        ranks = (np.linalg.eigh(values @ values.T)[1][:, -1] @ values).argsort().argsort()
        counts = sorted({min(count, n_components) for count in (2, 4, 8)} | {n_components})
        return [ranks * count // n_units for count in counts]

    def complete(self, rng_key: Key, state: State, target: Any, held: Array | None) -> State:
        """Draw the labels, and all else that was summed or integrated out, to make a whole state.

        If `held` is None, the draw ignores the data, as one from the prior must.
        """
        free = only(None, len(state.sizes), target)
        logs = free if held is None else self.log_likelihoods(state, target) + held
        return draw_labels(rng_key, logs, state, target)

    def estimated_rows(self, parameters: Any) -> Collection[str]:
        """Those rows of the family's `Parameters` that are estimated without a prior."""
        return ()


def expected_sizes(state: State, target: Any) -> Array:
    """(K,) The number of units that the weights put in each component."""
    return (jnp.exp(log_label_prior(state, target)) * target.data.active).sum(1)


@dataclass(frozen=True)
class RegressionDensity(Density):
    """The regression's `Density`. Its sampler has the same target, so this wraps its structure."""

    structure: Structure
    last_field: ClassVar[str] = "variance"

    def fields(self) -> dict[str, Field]:
        return self.structure.fields()

    def log_likelihoods(self, state: State, target: Target) -> Array:
        return likelihood.in_each_component(likelihood.log_likelihood, state, target)

    def features(self, target: Target) -> np.ndarray:
        return np.asarray(target.data.sketch.mean)

    def adopt(self, draws: Any, design: Any) -> tuple[Any, Any, Any]:
        return self.structure, design, draws

    def log_given(self, state: State, target: Target, labels: Values) -> Array:
        by_unit = likelihood.log_likelihood(state._replace(labels=padded(labels, target)), target)
        return jnp.where(target.data.active, by_unit, 0.0)

    def log_covariates(self, state: State, target: Target) -> Array:
        return likelihood.in_each_component(likelihood.log_traits, state, target)

    def signal(self, name: str, variance: Array, state: State, target: Target) -> Array | None:
        if "component" in state.axes[name]:
            return expected_sizes(state, target)
        if name == "unit" or (name == "common" and target.prior.common.learned.any()):
            squares = (getattr(target.data, name) ** 2).sum(1 if name == "unit" else (1, 2))
            return variance * squares / within_variance(target.data.active, target)
        return None

    def empty_state(self, target: Target, n_components: int) -> State:
        return self._as_parameters(new_state(target, self.fields(), n_components))

    def first_state(self, target: Target, n_components: int) -> State:
        state = initial_state(target, np.zeros(1, np.int32), capacity=n_components)
        return self._as_parameters(jax.tree.map(np.asarray, state))

    def starts(self, target: Target, n_components: int) -> list[np.ndarray]:
        if target.data.periods is None:
            return [refine_partition(target, one) for one in super().starts(target, n_components)]
        rng = np.random.default_rng(0)  # Rows switch groups, so start as the sampler's chains do.
        bands = (self.partition.start(target, chain, n_components, rng) for chain in range(2))
        return [np.minimum(one, n_components - 1) for one in bands]

    def complete(self, rng_key: Key, state: State, target: Target, held: Array | None) -> State:
        state = super().complete(rng_key, state, target, held)
        return state._replace(variance=jnp.broadcast_to(state.variance, state.sizes.shape))

    def _as_parameters(self, state: State) -> State:
        """A sampler's state with a common variance held once, and without the flags summed out."""
        if self.structure.common_variance:
            state = state._replace(variance=state.variance[:1])
        fades = one_of(self.structure.parts, FadingTraits)
        return state._replace(is_settled=None) if fades else state


def density_of(target: Any) -> Density:
    """The `Density` of a target from `prepare`."""
    if isinstance(structure := getattr(target, "structure", None), Structure):
        return RegressionDensity(structure.partition, structure)
    if not isinstance(structure, Density):
        raise InputError(
            f"A {type(target).__name__} has no density. Give the target of bg.models.prepare."
        )
    return structure


def require_regression(target: Any, what: str) -> None:
    """Refuse another family's target, for `what` works on the regression's Gibbs states."""
    if not isinstance(getattr(target, "structure", None), Structure):
        raise InputError(
            f"{what} takes the target of a regression, such as 'ti-hetero'. To change another "
            "family's blocks, give bg.fit a sweep; to use its density, see bg.models.log_density."
        )
