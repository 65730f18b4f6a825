"""Every regression as a NumPyro program."""

from collections.abc import Callable, Mapping
from dataclasses import replace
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
from bgre_jax.core import likelihood
from bgre_jax.core.design import Design
from bgre_jax.core.link import Link
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, initial_state
from bgre_jax.errors import InputError
from bgre_jax.models.density import (
    log_chances_by_component,
    log_groups,
    log_joint_by_component,
    log_units,
    n_components,
    named_values,
    posterior_mode,
)
from bgre_jax.models.numpyro_sites import (
    LAST_FIELD,
    Alias,
    Layout,
    Site,
    Tilted,
    aliases_of,
    to_numpyro,
    whole,
)
from bgre_jax.models.problem import Problem
from bgre_jax.models.setup import Setup, Source

# --------------------------------------------------------------------------------------------------
# The distribution of the units' outcomes, in the data's units.


class Rows(NamedTuple):
    """A target's rows as they were observed.

    Attributes
    ----------
    target
        The same posterior, with a row for each fitted period.
    outcomes : (n, T)
        In the data's units, and NaN where a row is not used.
    design
    """

    target: Target
    outcomes: np.ndarray
    design: Design

    @classmethod
    def of(cls, target: Target, uncompressed: Problem) -> "Rows":
        """Those of a target, from the same problem with its rows kept."""
        (_, data, _), design, units = uncompressed
        by_row = {
            name: getattr(data, name)
            for name in ("grouped", "common", "unit", "own", "outcome", "weight", "limits")
        }
        size = target.data.active.shape
        by_row = jax.tree.map(lambda values: pad_to(values[..., : len(units)], size), by_row)
        own = np.s_[: len(design.steps), : len(units)]
        outcomes = np.where(data.weight[own] > 0, design.observe(data.outcome[own]), np.nan).T
        outcomes = (
            outcomes if design.link is None else _at_bounds(outcomes, data.limits, design.link)
        )
        data = target.data._replace(gaps=data.gaps, **by_row)
        return cls(Target(target.structure, data, target.prior), outcomes, design)

    def with_outcomes(self, values: Values) -> Target:
        """The target, had the (n, T) outcomes been these."""
        data, is_used = self.target.data, ~jnp.isnan(self.outcomes.T)
        found = self.design.recorded(values.T, np.arange(len(is_used)))
        outcome, limits = jax.tree.map(
            lambda rows: pad_to(jnp.where(is_used, rows, 0.0), data.outcome.shape), found
        )
        return self.target._replace(data=data._replace(outcome=outcome, limits=limits))

    def log_jacobian(self, values: Values) -> Array:
        """(n,) What turns the density of standardised outcomes into that of these."""
        link, logs = self.design.link, -jnp.log(self.design.scale)
        if link is not None:
            logs = jnp.where(link.has_density(values), logs + link.log_slope(values), 0.0)
            logs = jnp.where(link.has_density(values) | link.is_atom(values), logs, -jnp.inf)
        return jnp.where(jnp.isnan(self.outcomes), 0.0, logs).sum(1)


def _at_bounds(outcomes: np.ndarray, limits: Values, link: Link) -> np.ndarray:
    """Outcomes that were standardised and restored, with those at a bound exactly there again."""
    below, above = np.swapaxes(limits, 1, 2)[:, : len(outcomes), : outcomes.shape[1]]
    if link.step:
        return outcomes
    return np.where(below < 0, link.low, np.where(above > 0, link.high, outcomes))


def log_outcomes(state: State, target: Target, labels: Values | None) -> Array:
    """(N,) The log density of each unit's standardised outcomes, given its traits and any label."""
    return log_units(state, target, labels, is_joint=True) - log_groups(state, target, labels)


def draw_outcomes(rng_key: Array, state: State, target: Target) -> tuple[State, Array]:
    """The state with the rows' latent variables from their prior, and (R, N) outcomes given all."""
    data, parts = target.data, target.structure.parts
    for name, field in target.structure.fields().items():
        if field.is_latent:
            rng_key, key = jax.random.split(rng_key)
            prior = to_numpyro(field.law(state, target), data.weight.shape)
            state = state._replace(**{name: whole(prior, data.weight.shape).sample(key)})
    noise = jax.random.normal(rng_key, data.weight.shape) / likelihood.whitener(state, target)
    error = (likelihood.offset(state, target) + noise) / likelihood.inverse_scale(
        state, data, parts
    )
    drawn = jnp.where(data.weight > 0, likelihood.row_mean(state, data, parts) + error, 0.0)
    return state if "latent" not in state else state._replace(latent=drawn), drawn


class UnitOutcomes(dist.Distribution):
    """Each unit's outcomes, given its traits and each row's observed lags and regressors.

    Its group is drawn or summed out, unless the (N,) `labels` are given.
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
        """By unit. Rows that are not used are ignored."""
        if value is self.rows.outcomes:
            return self._log_density(self.target, value)  # Its rows may be fewer.
        return jnp.vectorize(
            lambda one: self._log_density(self.rows.with_outcomes(one), one), signature="(n,t)->(n)"
        )(value)

    def _draw(self, key: Array) -> Array:
        key_labels, key_rows = jax.random.split(jax.random.wrap_key_data(key))
        (target, observed, design), labels = self.rows, self.labels
        if labels is None:
            labels = jax.random.categorical(
                key_labels, log_chances_by_component(self.state, target), 0
            )
        drawn = draw_outcomes(key_rows, self.state._replace(labels=labels), target)[1]
        seen = design.observe(drawn[: len(design.steps), : len(observed)]).T
        return jnp.where(jnp.isnan(observed), jnp.nan, seen)

    def _log_density(self, target: Target, values: Values) -> Array:
        logs = log_outcomes(self.state, target, self.labels)
        return logs[: len(values)] + self.rows.log_jacobian(values)


# --------------------------------------------------------------------------------------------------
# Every regression as a NumPyro program.


_OTHER_SITES = "outcome", "labels", "probabilities", "log_weights"


def numpyro_model(
    target: Setup | Target,
    *,
    truncation: int = 10,
    labels: Values | None = None,
    priors: Mapping[str, Any] | None = None,
    centred: bool = False,
) -> "NumpyroModel":
    """A NumPyro model of no arguments, for NUTS, SVI and ``Predictive``. Run it in float64.

    It has a site for each of the `Parameters` of `log_density`, in standardised units; one for each
    row of a fit's summary, in the data's; and the observed ``outcome``, by unit. A parameter of the
    base measure that the prior fixes has no site. Other entries that it fixes are sampled and
    ignored. Deterministic sites give ``log_weights``, and the (K, n) ``probabilities`` of groups.

    Parameters
    ----------
    target
        The result of `prepare`. Or a bare `Target`, which lacks the data's names and units: its
        model has no rows of a summary, and its ``outcome`` is a factor by unit. It is not traced.
    truncation
        The number of groups kept, beyond any named ones.
    labels : (N,)
        Each unit's group. By default the labels are summed out, unless they are known.
    priors
        NumPyro distributions to use instead, by site. Each is expanded to its site's shape.
        ``rho``, a slope or ``sigma`` is in the data's units, and is each group's if they differ.
    centred
        If true, the sites that are sampled are the `Parameters` themselves. If false, those whose
        learned spread makes a funnel are made from sites that end in ``_raw``, and ``rho`` is
        sampled.

    Examples
    --------
    >>> model = numpyro_model(setup, priors={"rho": dist.Beta(8, 2)})  # doctest: +SKIP
    >>> kernel = NUTS(model, init_strategy=model.start())  # doctest: +SKIP
    """
    given = target.target if isinstance(target, Problem) else target
    plain = jax.tree.map(np.asarray, given)
    labels, size = plain.data.known if labels is None else labels, n_components(plain, truncation)
    if labels is not None and np.max(labels) >= size:
        raise InputError(
            f"The labels reach {np.max(labels)}, but the model has {size} groups, numbered from 0. "
            "Renumber them, or raise truncation."
        )
    layout = Layout(plain, size, priors or {})
    if not centred:
        layout = replace(layout, uncentred={*layout.fields()} - {"breaks"})
    labels = None if labels is None else pad_to(labels, plain.data.active.shape)
    return NumpyroModel(layout, truncation, labels, getattr(target, "source", None))


class NumpyroModel:
    """What `numpyro_model` gives. NumPyro calls it."""

    def __init__(
        self, layout: Layout, truncation: int, labels: Values | None, source: Source | None
    ) -> None:
        self.__name__ = "model"
        self._layout, self._truncation, self._labels = layout, truncation, labels
        self._target, self._n_units = layout.target, int(layout.target.data.active.sum())
        self._first = initial_state(
            self._target, np.zeros(1, np.int32), capacity=layout.n_components
        )
        self._rows: Rows | None = None
        self._aliases: dict[str, Alias] = {}
        if source is not None:
            problem, taken = source.problem(keep_rows=True), {*layout.fields(), *_OTHER_SITES}
            self._rows, self._design = Rows.of(self._target, problem), problem.design
            self._regressors = [name + " (slope)" * (name in taken) for name in source.regressors]
            names = self._named(jax.tree.map(np.asarray, self._first))[1]
            self._aliases = aliases_of(self._target, self._design, names)

    def __call__(self) -> None:
        """Declare the sites."""
        sampled: dict[str, str] = {}

        def sample(site: Site, state: State) -> Array:
            sampled[site.name] = site.field
            prior = (
                Tilted(site.prior, self._log_rest(state))
                if site.field == LAST_FIELD
                else site.prior
            )
            return jnp.asarray(numpyro.sample(site.name, prior), float)

        state = self._layout_now().walk(sample)
        if LAST_FIELD not in sampled.values():
            numpyro.factor("groups", self._log_rest(state))
        self._refuse_unknown({*sampled, *sampled.values(), *self._aliases})
        made = {field: getattr(state, field) for field in sampled.values() if field not in sampled}
        for name, value in (self._summary(state) | made).items():
            if name not in sampled:
                numpyro.deterministic(name, value)
        if self._rows is None:
            logs = log_outcomes(state, self._target, self._labels)
            numpyro.factor("outcome", logs[: self._n_units])
            return
        # Predictive masks a model's log density, and wants draws in place of what was observed.
        observed = None if numpyro.get_mask() is False else self._rows.outcomes
        with numpyro.plate("units", self._n_units):
            outcomes = UnitOutcomes(state, self._target, self._rows, self._labels)
            numpyro.sample("outcome", outcomes, obs=observed)

    def start(self) -> Callable[..., Any]:
        """An ``init_strategy`` or ``init_loc_fn``: the mode under the target's own prior."""
        mode = posterior_mode(self._target, truncation=self._truncation, labels=self._labels)
        with precision():
            values = jax.jit(self._layout_now().site_values)(self._first.along() | mode.parameters)
        return init_to_value(values=values)

    def _layout_now(self) -> Layout:
        """The layout in which all that has a prior of its own, or a handler's value, is sampled."""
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
        """What `log_density` has beside the priors and the observed site."""
        total = jnp.where(
            self._target.data.active, log_groups(state, self._target, self._labels), 0.0
        ).sum()
        rows = self._rows
        return total if rows is None else total - rows.log_jacobian(rows.outcomes).sum()

    def _summary(self, state: State) -> dict[str, Any]:
        """The deterministic sites of the groups, and the rows of a summary as means over labels."""
        is_learned, found = self._target.data.known is None, dict[str, Any]()
        if is_learned:
            found["log_weights"] = state.log_weights
        if self._labels is None:
            chances = jax.nn.softmax(log_joint_by_component(state, self._target), 0)[
                :, : self._n_units
            ]
            found["probabilities"] = chances
        else:
            labels = jnp.asarray(self._labels[: self._n_units])
            chances = jax.nn.one_hot(labels, len(state.sizes), axis=0)
            found |= {"labels": labels} if is_learned else {}
        if self._rows is None:
            return found
        named = self._named(state._replace(sizes=chances.sum(1)))[0]
        return named | {"n_groups": (1 - (1 - chances).prod(1)).sum()} | found

    def _named(self, state: State) -> tuple[dict[str, Any], list[str]]:
        structure, _, prior = self._target
        means = state.unit[:, : self._n_units].mean(1)
        return named_values(
            structure, self._design, prior, state, means, self._n_units, self._regressors
        )

    def _refuse_unknown(self, names: set[str]) -> None:
        names = {
            name for name in names if not name.endswith("_raw") and not name.startswith("other_")
        }
        if unused := self._layout.priors.keys() - names:
            raise InputError(
                f"priors names {min(unused)!r}, which this model does not sample. "
                f"Choose from {', '.join(sorted(names))}."
                + " For coefficients by name, pass the whole result of prepare."
                * (not self._rows)
            )


def _given_by_handlers() -> set[str]:
    """The sites to which the handlers in force give values. NumPyro has no public way to ask."""
    kinds = handlers.condition | handlers.do | handlers.substitute
    return {name for one in _PYRO_STACK if isinstance(one, kinds) for name in one.data or ()}
