"""`replicate`: a study's cell as a function of a key, for a researcher to compile."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from bgre_jax._runtime.checks import check_choice, check_whole
from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.sealing import sealed
from bgre_jax._runtime.tracing import is_traced
from bgre_jax.errors import InputError
from bgre_jax.models.catalogue import as_model
from bgre_jax.models.grouping import label_columns
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, as_prior, refuse_unused
from bgre_jax.panel.messages import printable
from bgre_jax.samplers.sampler import Sweep, check_sweep
from bgre_jax.studies.simulation.bayesian import Bayesian, Effort, grouping_of
from bgre_jax.studies.simulation.designs import DESIGNS, Simulation
from bgre_jax.studies.simulation.replicates import Replicate, checked
from bgre_jax.studies.simulation.traced import Case, obstacle

_USE_STUDY = "Use bg.study, which takes any."


def replicate(
    design: str | Callable[[Array], Simulation],
    model: str | Model,
    *,
    prior: str | os.PathLike[str] | Prior = "default",
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    sweep: Sweep | None = None,
    capacity: int | None = None,
) -> Callable[[Array], dict[str, Array]]:
    """One replication as a pure function of a key: simulate, set the prior, sample and score.

    Use it under `jax.jit`, `jax.vmap` and `jax.shard_map`. It makes no call to the host. It
    computes in float64, and gives its results in the caller's precision.

    Parameters
    ----------
    design
        A name such as ``"dgp2"``, or a function that JAX can trace from a key to a `Simulation`
        without missing values.
    model
        A regression with normal errors, whose only terms from the past are lags and ``initial``.
    prior, chains, draws, warmup, thin, sweep
        As for `bgre_jax.study`.
    capacity
        The slots for groups. By default a few more than the chains start with, and at least 16 for
        a Dirichlet process. It changes no result that does not overflow.

    Returns
    -------
    function
        From a key to a dict of the study's metrics, but for those that match groups. They are NaN
        where ``failed`` is true. If ``overflow`` is also true, call a function of more `capacity`
        with that key: leaving such replications out would favour few groups.
    """
    if not callable(design):
        check_choice("design, if not a function of a key,", design, DESIGNS)
    simulate: Any = design if callable(design) else DESIGNS[design]
    label = design if isinstance(design, str) else getattr(design, "__name__", "design")
    chosen, stated = as_model(model), as_prior(prior)
    if cause := obstacle(chosen) or ("groups='kmeans'" if chosen.partition == "kmeans" else None):  # type: ignore[union-attr]
        raise InputError(f"A model with {cause} cannot be traced from a key. {_USE_STUDY}")
    check_sweep(sweep)
    estimator = Bayesian(chosen, stated, Effort(chains, draws, warmup, thin), sweep=sweep)
    (member,) = estimator.members
    example = _example(simulate, label, reads_groups=bool(label_columns(member)))
    refuse_unused(stated, [member], has_regressors=bool(example.x.shape[2]))
    slots = None if capacity is None else check_whole("capacity", capacity, 1)
    fitter, grouping = estimator.fitter(example, slots), grouping_of(example, member)

    @jax.jit
    def replication(key: Array) -> dict[str, Array]:
        key_data, key_fit = jax.random.split(key)
        panel = checked(simulate(key_data), label)
        panel = panel._replace(y=jax.numpy.array(panel.y), x=jax.numpy.array(panel.x))
        keys = jax.random.bits(key_fit, (fitter.settings.chains, 2), np.uint32)
        return fitter.metrics(Case.of(panel, keys, grouping.known, grouping.membership))

    return sealed(replication)


def _example(simulate: Callable[[Array], Any], label: str, *, reads_groups: bool) -> Replicate:
    """One of a design's panels, once it is known that all can be traced."""

    def trace(key: Array) -> None:
        simulation = simulate(key)
        checked(simulation, label)
        if reads_groups and is_traced(simulation.groups):
            raise InputError(
                "A model that reads the column 'group' needs the same groups in every "
                "replication. Give them as a NumPy array, or use bg.study."
            )

    with precision():
        try:
            jax.eval_shape(lambda: trace(jax.random.key(0)))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"JAX cannot trace the design: {printable(str(error).splitlines()[0])} "
                f"Write it with jax.numpy and jax.random. {_USE_STUDY}"
            ) from error
        with jax.ensure_compile_time_eval():
            example = checked(simulate(jax.random.key(0)), label)
    if not example.is_complete:
        raise InputError(f"A design with missing values cannot be traced. {_USE_STUDY}")
    return example
