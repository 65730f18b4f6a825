"""Running traced replications in batches that suit the devices, and again where they overflow."""

import dataclasses
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from bgre_jax._compiled.cores import accelerator_bytes, available_cores, available_devices
from bgre_jax._compiled.kernels import side_by_side
from bgre_jax._compiled.padding import padded_size
from bgre_jax._compiled.programs import program
from bgre_jax._support.memory import machine_bytes
from bgre_jax.samplers.kernel import cpu_options
from bgre_jax.studies.simulation.held_out import COMPONENTS
from bgre_jax.studies.simulation.metrics import Found
from bgre_jax.studies.simulation.traced import Case, Fitter

CROWDED = "There were more groups than memory allows."
NOT_FINITE = "Sampling gave numbers that are not finite."

_MEMORY_SHARE = 1 / 4


class Finished(NamedTuple):
    """What a replication gave, with its (S, N) draws of labels if they were asked for."""

    found: Found
    labels: Any


def bytes_needed(fitter: Fitter, case: Case) -> int:
    """Roughly the device memory that one replication of a batch takes."""
    (n_units, n_periods), settings = case.panel.y.shape, fitter.settings
    width, slots = 2 + fitter.model.lags + case.panel.x.shape[2], fitter.capacity
    of_sweep = (
        n_units * (n_periods * (12 * width + 32) + 4 * slots) + 40 * slots * n_periods * width
    )
    of_draws = 8 * width * (settings.warmup + settings.draws)
    of_states = COMPONENTS * (n_units + slots) * (2 * n_periods + 4 * width)
    return 8 * (settings.chains * (of_sweep + of_draws) + of_states + 2**17)


def batch_width(fitter: Fitter, case: Case, count: int) -> int:
    """How many of `count` replications one call takes on all devices, or 0 if none would fit."""
    n_devices, own = len(available_devices()), accelerator_bytes()
    room = machine_bytes() // max(available_cores(), n_devices) if own is None else own
    most = int(_MEMORY_SHARE * room // bytes_needed(fitter, case))
    if own is None:
        # A kernel gains nothing from a batch.
        return n_devices * min(1, most)
    n_calls = -(-count // (n_devices * max(most, 1)))
    return n_devices * min(padded_size(-(-count // (n_devices * n_calls)), 8, 16), most)


def run_batch(
    fitter: Fitter, cases: Sequence[Case], width: int, *, grouped: bool
) -> list[Finished | str]:
    """At most `width` replications. Those that overflow are run again, with twice the slots.

    The keys are the same, and capacity changes no draw. Other keys would favour few groups.
    """
    padded = [*cases, *[cases[0]] * (width - len(cases))]
    stacked = jax.tree.map(lambda *values: np.stack(values), *padded)
    # On a CPU, NumPy scores faster than the traced method, and compiles nothing.
    judges = accelerator_bytes() is not None
    batch = jax.device_get(_fit(stacked, fitter=fitter, judges=judges, grouped=grouped))
    results: list[Finished | str] = []
    for at, case in enumerate(cases):
        result, labels, overflow, is_sound = jax.tree.map(itemgetter(at), batch)
        if overflow or not is_sound:
            results.append(CROWDED if is_sound else NOT_FINITE)
        else:
            results.append(Finished(result if judges else fitter.judge(result, case.panel), labels))
    if crowded := [at for at, result in enumerate(results) if result is CROWDED]:
        larger = dataclasses.replace(fitter, capacity=2 * fitter.capacity)
        width = batch_width(larger, cases[0], len(crowded))
        for start in range(0, len(crowded), width) if width else ():
            some = crowded[start : start + width]
            again = run_batch(larger, [cases[at] for at in some], width, grouped=grouped)
            for at, result in zip(some, again, strict=True):
                results[at] = result
    return results


def _options(*, judges: bool, **_: Any) -> dict[str, Any]:
    """The program that judges is an accelerator's, whose whole batch advances at once."""
    return cpu_options(is_long=not judges)


@program(static=["fitter", "judges", "grouped"], cpu_options=_options, sharded=True)
def _fit(cases: Case, *, fitter: Fitter, judges: bool, grouped: bool) -> tuple:
    def one(case: Case) -> tuple:
        fitted = fitter.fit(case)
        result = fitter.judge(fitted, case.panel) if judges else fitted._replace(labels=None)
        labels = fitted.labels.astype(np.uint16) if grouped else None
        return result, labels, fitted.overflow, fitted.is_sound

    return side_by_side(one, cases)
