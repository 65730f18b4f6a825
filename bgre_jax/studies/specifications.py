"""The ``models`` argument of studies and backtests: labelled models, each with its prior.

`read_models` checks the argument. `describe` turns a model into text, from which a study tells
whether its saved results can be reused.
"""

import hashlib
import inspect
import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bgre_jax._runtime.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.models.catalogue import CATALOGUE, Pool, as_model, as_pool, model_name
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import forecasting_pool, is_negative_binomial
from bgre_jax.models.prior import Prior, as_prior, refuse_unused
from bgre_jax.panel.messages import quoted


class Entry(NamedTuple):
    """A model with its prior. It may also be a user's function, or the name of a baseline."""

    model: Any
    prior: Prior


def read_models(
    models: Any, prior: Prior, own: Collection[str], *, functions: bool = False
) -> dict[str, Entry]:
    """Read the entries by label. A name in `own` overrides the catalogue, and is kept as text."""
    return {
        label: Entry(value, prior) if functions and callable(value) else _entry(value, prior, own)
        for label, value in labelled(models, "models").items()
    }


def refuse_unused_priors(entries: Collection[Entry], *, has_regressors: bool) -> None:
    """Raise an error if a prior sets a field that none of the models sharing it can use."""
    sharing: dict[Prior, list[Model]] = {}
    for model, prior in entries:
        if isinstance(model, Model | Pool):
            sharing.setdefault(prior, []).extend(as_pool(model).models)
    for prior, models in sharing.items():
        refuse_unused(prior, models, has_regressors=has_regressors)


def labelled(values: Any, argument: str) -> dict[str, Any]:
    """Convert a mapping, a list or one value to a mapping, using names as labels if needed."""
    if isinstance(values, Mapping):
        pairs = list(values.items())
    else:
        is_list = isinstance(values, Collection) and not isinstance(values, str)
        pairs = [(_label(value), value) for value in (values if is_list else [values])]
    if not pairs:
        raise InputError(f"{argument} is empty. Give at least one.")
    result: dict[str, Any] = {}
    for label, value in pairs:
        if not isinstance(label, str) or not label:
            raise InputError(
                f"{argument} must be a list of names, or a dict whose keys are text labels. "
                f"Give {quoted(value)} such a label."
            )
        if label in result:
            raise InputError(f"{argument} has {quoted(label)} twice. Give each once.")
        result[label] = value
    return result


def describe(model: Model | Pool, prior: Prior) -> str:
    """Text that identifies a model and its prior, with any table reduced to a digest."""

    def text(value: Any) -> str:
        if hasattr(value, "to_csv"):
            return digest(value.to_csv().encode())
        if isinstance(value, os.PathLike | str) and Path(value).suffix and Path(value).is_file():
            return digest(Path(value).read_bytes())
        return repr(value)

    members = as_pool(model).models
    # Saved studies hold a digest of this text, which names links only if a model has them.
    sources = [(one, *map(text, one.sources()[: 2 + (one.links is not None)])) for one in members]
    # Before 0.3.0, the same options meant a rounded Tobit.
    counts = any(map(is_negative_binomial, forecasting_pool(as_pool(model)).models))
    return repr([sources, prior, *getattr(model, "weights", ()), *["negative binomial"] * counts])


def describe_function(function: Callable[..., Any]) -> str:
    """A function's name, with a digest of its source where that can be read."""
    name = getattr(function, "__qualname__", type(function).__qualname__)
    try:
        return f"{name} {digest(inspect.getsource(function).encode())}"
    except (OSError, TypeError):
        return name


def digest(content: bytes) -> str:
    """A short hash that is the same in every process."""
    return hashlib.sha256(content).hexdigest()[:16]


def _label(value: Any) -> Any:
    if callable(value) and (name := getattr(value, "__name__", "")).isidentifier():
        return name
    return model_name(value) if isinstance(value, Model | Pool) else value


def _entry(value: Any, prior: Prior, own: Collection[str]) -> Entry:
    if isinstance(value, tuple | list) and len(value) == 2:
        value, prior = value[0], as_prior(value[1])
    if isinstance(value, str):
        check_choice("A model, if not a bg.Model,", value, dict.fromkeys([*own, *CATALOGUE]))
        if value in own:
            return Entry(value, prior)
    return Entry(as_model(value), prior)
