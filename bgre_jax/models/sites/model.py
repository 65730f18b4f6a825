"""Every regression as a NumPyro program."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_value
from numpyro.primitives import _PYRO_STACK

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.padding import pad_to
from bgre_jax._compiled.programs import precision
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, initial_state
from bgre_jax.errors import InputError
from bgre_jax.models.density import log_groups, log_joint_by_slot
from bgre_jax.models.mode import posterior_mode
from bgre_jax.models.names import named_values
from bgre_jax.models.parameters import n_slots
from bgre_jax.models.problem import Problem
from bgre_jax.models.setup import Source, source_of
from bgre_jax.models.sites.aliases import Alias, aliases_of
from bgre_jax.models.sites.distributions import Tilted
from bgre_jax.models.sites.latent import LAST_FIELD, Layout, Site
from bgre_jax.models.sites.observed import Rows, UnitOutcomes, log_outcomes

_OTHER_SITES = "outcome", "labels", "probabilities", "log_weights"


def numpyro_model(
    target: Problem | Target,
    *,
    truncation: int = 10,
    labels: Values | None = None,
    priors: Mapping[str, Any] | None = None,
    centred: bool | None = None,
) -> "NumpyroModel":
    """A NumPyro model of no arguments, for NUTS, SVI and ``Predictive``. Run it in float64.

    It has a site for each of the `Parameters` of `log_density`, in standardised units; one for each
    row of a fit's summary, in the data's; and the observed ``outcome``, by unit. A parameter of the
    base measure that the prior fixes has no site. Other entries that it fixes are sampled and
    ignored. Deterministic sites give ``log_weights``, and the (K, n) ``probabilities`` of groups.

    Parameters
    ----------
    target
        The result of `prepare`, or its ``target``. A target with other data, or a copy of them, has
        no summary's sites, and its ``outcome`` is a factor by unit. Its prior must not be traced.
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
        sampled. By default it is true of a ``target``, and false of the result of `prepare`.

    Examples
    --------
    >>> model = numpyro_model(setup, priors={"rho": dist.Beta(8, 2)})  # doctest: +SKIP
    >>> kernel = NUTS(model, init_strategy=model.start())  # doctest: +SKIP
    """
    is_setup = isinstance(target, Problem)
    given = target.target if isinstance(target, Problem) else target
    plain = jax.tree.map(np.asarray, given)
    labels, size = plain.data.known if labels is None else labels, n_slots(plain, truncation)
    if labels is not None and np.max(labels) >= size:
        raise InputError(
            f"The labels reach {np.max(labels)}, but the model has {size} groups, numbered from 0. "
            "Renumber them, or raise truncation."
        )
    layout = Layout(plain, size, priors or {})
    if is_setup if centred is None else not centred:
        layout = replace(layout, uncentred={*layout.fields()} - {"breaks"})
    labels = None if labels is None else pad_to(labels, plain.data.active.shape)
    return NumpyroModel(layout, truncation, labels, source_of(given))


class NumpyroModel:
    """What `numpyro_model` gives. NumPyro calls it."""

    def __init__(
        self, layout: Layout, truncation: int, labels: Values | None, source: Source | None
    ) -> None:
        self.__name__ = "model"
        self._layout, self._truncation, self._labels = layout, truncation, labels
        self._target, self._n_units = layout.target, int(layout.target.data.active.sum())
        self._first = initial_state(self._target, np.zeros(1, np.int32), capacity=layout.n_slots)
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
            law = Tilted(site.law, self._log_rest(state)) if site.field == LAST_FIELD else site.law
            return jnp.asarray(numpyro.sample(site.name, law), float)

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
            chances = jax.nn.softmax(log_joint_by_slot(state, self._target), 0)[:, : self._n_units]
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
            )


def _given_by_handlers() -> set[str]:
    """The sites to which the handlers in force give values. NumPyro has no public way to ask."""
    kinds = handlers.condition | handlers.do | handlers.substitute
    return {name for one in _PYRO_STACK if isinstance(one, kinds) for name in one.data or ()}
