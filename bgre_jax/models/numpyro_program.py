"""Any family as a NumPyro model, with the same posterior as `log_density`.

The prior on partitions is truncated and the labels are marginalised, so that all sites are
continuous. `numpyro_sites` declares the parameters' sites. This module adds the observed site and
the deterministic ones, and adapts the parameterisation to the user's priors and handlers.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer import init_to_value
from numpyro.primitives import _PYRO_STACK

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.tracing import pad_to
from bgre_jax.core import likelihood, negative_binomial
from bgre_jax.core.design import Design
from bgre_jax.core.link import Link
from bgre_jax.core.part import ErrorDistribution, Part, one_of
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError
from bgre_jax.models.density import (
    checked_labels,
    log_joint,
    n_components,
    named_values,
    posterior_mode,
    probabilities,
)
from bgre_jax.models.labels import log_label_prior, log_links, only, require_labels, sum_labels
from bgre_jax.models.mixture import RegressionDensity, density_of
from bgre_jax.models.numpyro_sites import Alias, Layout, Site, Tilted, aliases_of, to_numpyro, whole
from bgre_jax.models.problem import Problem
from bgre_jax.models.setup import Setup
from bgre_jax.partitions.dependent import Chains
from bgre_jax.parts.tabulated import ERROR_LOGS, GRID, with_part

_OTHER_SITES = "outcome", "labels", "probabilities", "log_weights"


def numpyro_model(
    target: Setup | Target,
    *,
    truncation: int = 10,
    labels: Values | None = None,
    priors: Mapping[str, Any] | None = None,
    centred: bool = False,
    errors: Callable[[], Any] | None = None,
) -> "NumpyroModel":
    """Express a posterior as a NumPyro model of no arguments, for NUTS, SVI and ``Predictive``.

    Run it in float64. It has these sites:

    - One for each of the `Parameters` of `log_density`, in standardised units. A parameter of the
      base measure that the prior fixes has no site. Other fixed entries are sampled and ignored.
    - In a regression, one for each row of a fit's summary, such as ``rho``, in the data's units.
    - The deterministic ``log_weights`` of the K groups, and the (K, n) ``probabilities`` that each
      unit belongs to each.
    - The observed ``outcome``, by unit. It is a factor, except in a regression without switching.

    Parameters
    ----------
    target
        The result of `prepare`, or a bare `Target`. That lacks the data's names and units, so its
        model has no sites for the summary, and its ``outcome`` is a factor by unit. The arrays must
        be concrete, not traced.
    truncation
        The number of groups at which the prior on partitions is cut off, besides any named ones.
    labels : (N,)
        Each unit's group, to condition on. By default, unknown labels are marginalised. A model
        with links needs them.
    priors
        NumPyro distributions that replace the priors of the sites that they are keyed by. Each is
        expanded to its site's shape. A prior for ``rho``, a slope or ``sigma`` is in the data's
        units, and applies to each group if that parameter differs by group.
    centred
        If true, the `Parameters` are sampled directly. If false, those with a learned spread are
        partially non-centred to avoid a funnel: they are computed from sites that end in ``_raw``.
        Then ``rho`` is also sampled directly.
    errors
        A function of no arguments that replaces a regression's normal likelihood. It returns the
        NumPyro distribution of an error divided by ``sigma``, and may sample its parameters.

    Returns
    -------
    NumpyroModel
        The model. Its ``start()`` gives an ``init_strategy`` for NUTS at the posterior mode. Pass
        the draws to `bgre_jax.from_draws` to get a fit.

    Examples
    --------
    Replace the prior of ``rho``, and trace the sites of one draw from the prior.

    >>> import numpyro.distributions as dist
    >>> from numpyro import handlers
    >>> with jax.enable_x64(True):
    ...     model = bg.models.numpyro_model(setup, truncation=3, priors={"rho": dist.Beta(8, 2)})
    ...     sites = handlers.trace(handlers.seed(model, 0)).get_trace()
    >>> 0 < float(sites["rho"]["value"]) < 1, sites["outcome"]["is_observed"]
    (True, True)
    >>> sites["probabilities"]["value"].shape
    (3, 11)
    """
    given = target.target if isinstance(target, Problem) else target
    density_of(given)  # This refuses anything but a target.
    plain = jax.tree.map(np.asarray, given)
    labels, size = plain.data.known if labels is None else labels, n_components(plain, truncation)
    require_labels(labels, plain)
    if labels is not None:
        labels = pad_to(checked_labels(labels, plain, size), plain.data.active.shape)
    layout = Layout(plain, size, priors or {})
    if not centred:
        layout = replace(layout, uncentred={*layout.fields()} - {"breaks"})
    return NumpyroModel(layout, truncation, labels, target, errors)


class NumpyroModel:
    """The callable model that `numpyro_model` returns."""

    def __init__(
        self,
        layout: Layout,
        truncation: int,
        labels: Values | None,
        setup: Any,
        errors: Callable[[], Any] | None,
    ) -> None:
        self.__name__ = "model"
        self._layout, self._truncation, self._labels = layout, truncation, labels
        self._target, self._n_units = layout.target, int(layout.target.data.active.sum())
        self._density, self._errors = density_of(self._target), errors
        self._first = self._density.first_state(self._target, layout.n_components)
        self._rows: Rows | None = None
        self._setup: Any = None
        self._aliases: dict[str, Alias] = {}
        source = getattr(setup, "source", None)
        if source is not None and isinstance(self._density, RegressionDensity):
            taken, self._setup = {*layout.fields(), *_OTHER_SITES}, setup
            self._regressors = [name + " (slope)" * (name in taken) for name in source.regressors]
            self._aliases = aliases_of(self._target, setup.design, self._named(self._first)[1])
            if not source.model.switching:
                self._rows = Rows.of(self._target, source.problem(keep_rows=True))
        if errors is not None:
            _check_errors(errors, self._rows)

    def __call__(self) -> None:
        """Declare the sites."""
        sampled, last = dict[str, str](), self._layout.last_field

        def sample(site: Site, state: State) -> Array:
            sampled[site.name] = site.field
            prior = Tilted(site.prior, self._log_rest(state)) if site.field == last else site.prior
            return jnp.asarray(numpyro.sample(site.name, prior), float)

        state, target, rows = self._current_layout().walk(sample), self._target, self._rows
        if last not in sampled.values():
            numpyro.factor("groups", self._log_rest(state))
        self._refuse_unknown({*sampled, *sampled.values(), *self._aliases})
        made = {field: getattr(state, field) for field in sampled.values() if field not in sampled}
        if rows is not None and self._errors is not None:
            part = _OwnErrors.of(self._errors())
            rows = rows._replace(target=(target := with_part(rows.target, part)))
            made[ERROR_LOGS] = jnp.maximum(part.distribution.log_prob(GRID), -700)
        for name, value in (self._summary(state, target) | made).items():
            if name not in sampled:
                numpyro.deterministic(name, value)
        if rows is None:
            numpyro.factor("outcome", self._by_unit(log_outcomes(state, target, self._labels)))
            return
        # Predictive masks a model's log density, and wants draws in place of what was observed.
        observed = None if numpyro.get_mask() is False else rows.outcomes
        with numpyro.plate("units", self._n_units):
            numpyro.sample("outcome", UnitOutcomes(state, target, rows, self._labels), obs=observed)

    def start(self) -> Callable[..., Any]:
        """An ``init_strategy`` or ``init_loc_fn`` at the posterior mode, ignoring `priors`."""
        mode = posterior_mode(self._target, truncation=self._truncation, labels=self._labels)
        fields = dict(self._first) | mode.parameters
        with precision():
            return init_to_value(values=jax.jit(self._current_layout().site_values)(fields))

    def _current_layout(self) -> Layout:
        """The layout in which each site with a user's prior or a handler's value is sampled."""
        layout, given = self._layout, _given_by_handlers()
        aliases = {}
        for name, alias in self._aliases.items():
            is_set = alias.field in given
            if name in given and not (is_set or alias.site in given):
                raise InputError(f"Here {name!r} is a mean over the units. Set {alias.site!r}.")
            is_usual = layout.uncentred and alias.site == "rho" and "common" not in layout.priors
            if (
                {name, alias.site} & layout.priors.keys()
                or (alias.site in given and (is_usual or not is_set))
                or (is_usual and not is_set)
            ):
                aliases[name] = alias
        is_raw = {name.removeprefix("other_") for name in given if name.endswith("_raw")}
        kept = {name for name in given if f"{name}_raw" not in is_raw}
        return replace(layout, aliases=aliases, uncentred={*layout.uncentred} - kept)

    def _log_rest(self, state: State) -> Array:
        """The terms of `log_density` that belong to neither a prior nor the observed site."""
        target, labels, rows = self._target, self._labels, self._rows
        total = log_groups(state, target, labels).sum() + log_links(labels, state, target)
        return total if rows is None else total - rows.log_jacobian(rows.outcomes).sum()

    def _by_unit(self, logs: Array) -> Array:
        """Drop the padding from (N,) terms, and add up each unit's if they are by row."""
        logs, chains = logs[: self._n_units], self._target.prior.dependence
        if not isinstance(chains, Chains):
            return logs
        return jax.ops.segment_sum(logs, chains.units[: len(logs)], int(chains.units.max()) + 1)

    def _summary(self, state: State, target: Target) -> dict[str, Any]:
        """The deterministic sites: those about groups, and the summary averaged over labels."""
        is_learned, found = target.data.known is None, dict[str, Any]()
        if is_learned:
            found["log_weights"] = state.log_weights
        if self._labels is None:
            chances = probabilities(state, target, only(None, len(state.sizes), target))
            chances = found["probabilities"] = chances[:, : self._n_units]
        else:
            labels = jnp.asarray(self._labels[: self._n_units])
            chances = jax.nn.one_hot(labels, len(state.sizes), axis=0)
            found |= {"labels": labels} if is_learned else {}
        if self._setup is None:
            return found
        named = self._named(state._replace(sizes=chances.sum(1)))[0]
        del named["n_groups"]
        if self._rows is not None:  # The expected number, if the labels are independent.
            named["n_groups"] = (1 - (1 - chances).prod(1)).sum()
        return named | found

    def _named(self, state: State) -> tuple[dict[str, Any], list[str]]:
        (structure, _, prior), (_, design, units) = self._target, self._setup
        means = state.unit[:, : self._n_units].mean(1)
        return named_values(structure, design, prior, state, means, len(units), self._regressors)

    def _refuse_unknown(self, names: set[str]) -> None:
        names = {name for name in names if not (name.endswith("_raw") or name.startswith("other_"))}
        if unused := self._layout.priors.keys() - names:
            raise InputError(
                f"priors names {min(unused)!r}, which this model does not sample. "
                f"Choose from {', '.join(sorted(names))}."
                + " For coefficients by name, pass the whole result of prepare."
                * (self._setup is None and isinstance(self._density, RegressionDensity))
            )


def _given_by_handlers() -> set[str]:
    """The sites to which the handlers in force give values. NumPyro has no public way to ask."""
    kinds = handlers.condition | handlers.do | handlers.substitute
    return {name for one in _PYRO_STACK if isinstance(one, kinds) for name in one.data or ()}


# The likelihood of the observed site, in the data's units.


@dataclass(frozen=True, eq=False)
class _OwnErrors(Part):
    """A user's `ErrorDistribution`, at one draw of its parameters."""

    distribution: Any

    @classmethod
    def of(cls, found: Any) -> "_OwnErrors":
        if (
            not isinstance(found, dist.Distribution)
            or found.shape()
            or found.support != constraints.real
        ):
            raise InputError(
                "errors must return the NumPyro distribution of one number on the whole real "
                "line, such as dist.Laplace(0.0, 1.0)."
            )
        return cls(found)

    def log_error(self, error: Array, state: State) -> Array:
        return self.distribution.log_prob(error)

    def disturb(self, rng_key: Any, error: Array, draws: State, noise: Any) -> Array:
        return self.distribution.icdf(jax.scipy.special.ndtr(error))


def _check_errors(errors: Any, rows: "Rows | None") -> None:
    if not callable(errors) or isinstance(errors, dist.Distribution):
        raise InputError("errors must be a function, such as lambda: dist.Laplace(0.0, 1.0).")
    if rows is None or rows.design.link or one_of(rows.target.structure.parts, ErrorDistribution):
        raise InputError(
            "errors replaces the normal errors of a regression with a continuous outcome and no "
            "switching. Give the whole result of prepare for such a model, such as 'ti-hetero'."
        )


class Rows(NamedTuple):
    """A target with a row for each fitted period, and its outcomes in the data's units.

    The (n, T) `outcomes` are NaN where a row is not used.
    """

    target: Target
    outcomes: np.ndarray
    design: Design

    @classmethod
    def of(cls, target: Target, uncompressed: Problem) -> "Rows":
        """Give a target the rows of the same problem, built with ``keep_rows=True``."""
        (_, data, _), design, units = uncompressed
        size = target.data.active.shape
        by_row = jax.tree.map(lambda values: pad_to(values[..., : len(units)], size), data.by_row)
        own = np.s_[: len(design.steps), : len(units)]
        outcomes = np.where(data.weight[own] > 0, design.observe(data.outcome[own]), np.nan).T
        if design.link is not None:
            outcomes = _at_bounds(outcomes, data.limits, design.link)
        data = target.data._replace(gaps=data.gaps, **by_row)
        return cls(Target(target.structure, data, target.prior), outcomes, design)

    def with_outcomes(self, values: Values) -> Target:
        """The target with its outcomes replaced by these (n, T) values."""
        data, is_used = self.target.data, ~jnp.isnan(self.outcomes.T)
        found = self.design.recorded(values.T, np.arange(len(is_used)))
        outcome, limits = jax.tree.map(
            lambda rows: pad_to(jnp.where(is_used, rows, 0.0), data.outcome.shape), found
        )
        return self.target._replace(data=data._replace(outcome=outcome, limits=limits))

    def draw(self, rng_key: Array, state: State) -> tuple[State, Array]:
        """Draw the rows' latent variables, and (n, T) outcomes in the data's units."""
        (target, outcomes, design), link = self, self.design.link
        own = np.s_[: len(design.steps), : len(outcomes)]
        if link is None or not link.is_count:
            state, drawn = draw_outcomes(rng_key, state, target)
            return state, jnp.transpose(design.observe(drawn[own]))
        data, parts = target.data, target.structure.parts
        centre = design.location + design.centre[:, None]
        logs = centre + likelihood.row_mean(state, data, parts)[own]
        size = jnp.where(data.weight > 0, likelihood.inverse_scale(state, data, parts), 1)[own] ** 2
        key_means, key_scores = jax.random.split(rng_key)
        mean, scores = jnp.exp(jnp.minimum(logs, 100)), jax.random.normal(key_scores, logs.shape)
        return state, link.low + negative_binomial.draw(key_means, mean, size, scores).T

    def log_likelihoods(self, states: State) -> np.ndarray:
        """(..., n) The observed site's log density in a batch of states, with labels summed out."""
        lead, target = states.clock.shape, self.target
        flat = jax.tree.map(
            lambda one: one.reshape(states.clock.size, *one.shape[len(lead) :]), states
        )
        with precision():
            in_each = jax.jit(partial(jax.lax.map, lambda state: log_outcomes(state, target, None)))
            logs = in_each(flat)[:, : len(self.outcomes)] + self.log_jacobian(self.outcomes)
        return np.asarray(logs).reshape(*lead, -1)

    def log_jacobian(self, values: Values) -> Array:
        """(n,) The log Jacobian of the map from these outcomes to standardised ones."""
        link, logs = self.design.link, -jnp.log(self.design.scale)
        if link is not None:
            logs = jnp.where(link.has_density(values), logs + link.log_slope(values), 0.0)
            logs = jnp.where(link.has_density(values) | link.is_atom(values), logs, -jnp.inf)
        return jnp.where(jnp.isnan(self.outcomes), 0.0, logs).sum(1)


def _at_bounds(outcomes: np.ndarray, limits: Values, link: Link) -> np.ndarray:
    """Put censored outcomes exactly on their bounds, undoing rounding in standardisation."""
    below, above = np.swapaxes(limits, 1, 2)[:, : len(outcomes), : outcomes.shape[1]]
    if link.step:
        return outcomes
    return np.where(below < 0, link.low, np.where(above > 0, link.high, outcomes))


def log_outcomes(state: State, target: Target, labels: Values | None) -> Array:
    """(N,) Each unit's log likelihood, given its clustering covariates and any label."""
    return log_joint(state, target, labels) - log_groups(state, target, labels)


def log_groups(state: State, target: Target, labels: Values | None) -> Array:
    """(N,) The log probability of each unit's clustering covariates, and of its label if given."""
    logs = only(labels, len(state.sizes), target) + density_of(target).log_covariates(state, target)
    return sum_labels(logs, state, target)


def draw_outcomes(rng_key: Array, state: State, target: Target) -> tuple[State, Array]:
    """Draw the rows' latent variables from their prior, and then the (R, N) outcomes."""
    data, parts = target.data, target.structure.parts
    for name, field in target.structure.fields().items():
        if field.is_latent:
            rng_key, key = jax.random.split(rng_key)
            prior = to_numpyro(field.law(state, target), data.weight.shape)
            state = state._replace(**{name: whole(prior, data.weight.shape).sample(key)})
    noise = jax.random.normal(rng_key, data.weight.shape) / likelihood.whitener(state, target)
    if own := one_of(parts, _OwnErrors):
        noise = own.distribution.sample(rng_key, data.weight.shape)
    inverse_scale = likelihood.inverse_scale(state, data, parts)
    error = (likelihood.offset(state, target) + noise) / inverse_scale
    drawn = jnp.where(data.weight > 0, likelihood.row_mean(state, data, parts) + error, 0.0)
    return state if "latent" not in state else state._replace(latent=drawn), drawn


class UnitOutcomes(dist.Distribution):
    """The distribution of each unit's outcomes, given its covariates and observed lags.

    Unless the (N,) `labels` are given, `sample` draws the groups and `log_prob` marginalises them.
    """

    pytree_data_fields = ("state", "target", "rows", "labels")
    support = constraints.real_vector

    def __init__(self, state: State, target: Target, rows: Rows, labels: Values | None) -> None:
        self.state, self.target, self.rows, self.labels = state, target, rows, labels
        super().__init__(rows.outcomes.shape[:1], rows.outcomes.shape[1:])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws that are NaN where a row is not used."""
        return jnp.vectorize(self._draw, signature="(k)->(n,t)")(
            jax.random.key_data(jax.random.split(key, sample_shape))
        )

    def log_prob(self, value: Values) -> Array:
        """Each unit's log likelihood. Rows that are not used are ignored."""
        if value is self.rows.outcomes:
            return self._log_density(self.target, value)  # Its rows may be compressed.
        return jnp.vectorize(
            lambda one: self._log_density(self.rows.with_outcomes(one), one), signature="(n,t)->(n)"
        )(value)

    def _draw(self, key: Array) -> Array:
        key_labels, key_rows = jax.random.split(jax.random.wrap_key_data(key))
        (target, observed, _), labels = self.rows, self.labels
        if labels is None:
            logs = density_of(target).log_covariates(self.state, target)
            logs += log_label_prior(self.state, target)
            labels = jax.random.categorical(key_labels, logs, 0)
        seen = self.rows.draw(key_rows, self.state._replace(labels=labels))[1]
        return jnp.where(jnp.isnan(observed), jnp.nan, seen)

    def _log_density(self, target: Target, values: Values) -> Array:
        logs = log_outcomes(self.state, target, self.labels)
        return logs[: len(values)] + self.rows.log_jacobian(values)
