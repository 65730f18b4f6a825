"""The registry of model families, and what each declares before any data are seen.

A family is registered by name with its `FamilyOptions`. Those import without JAX, so that a `Model`
can be built and checked at once. The `Family` that does the fitting is imported on first use.
"""

from collections.abc import Callable, Collection, Iterator
from pkgutil import resolve_name
from typing import Any

from bgre_jax.errors import InputError

FAMILIES: dict[str, Any] = {
    "regression": "bgre_jax.families.regression.options:RegressionOptions",
    "smoothing": "bgre_jax.families.smoothing.options:SmoothingOptions",
    "dlm": "bgre_jax.families.dlm.options:DlmOptions",
    "cointegrated": "bgre_jax.families.cointegration.options:CointegrationOptions",
}
"""Each family's subclass of `FamilyOptions`, or its import path, by its ``Model.family``."""

GROUP_OPTIONS = ("groups", "membership", "links", "link_probability", "sampler")
OUTCOME_OPTIONS = ("outcome", "bounds", "step", "shift")


class FamilyOptions:
    """What a model family declares: the options and priors that it uses, and their conflicts.

    Subclass it, set `implementation`, override what differs, and pass it to `register_family`.

    Attributes
    ----------
    implementation
        The subclass of `bgre_jax.families.base.Family`, or its path as ``"module:Class"``.
    infers_bounds
        Whether forecasts keep to bounds that the data show, unless ``bounds=(None, None)``.
    fills_regressors
        Whether a unit is forecast even if some of its future regressors are missing.
    is_fallback
        Whether the family can be the last member of a pool that chooses its weights, and forecast
        the units that the others cannot. Its `Predictive` must then have ``breaks`` and
        ``support``.

    Examples
    --------
    >>> from bgre_jax.models.registry import FamilyOptions
    >>> class OneLag(FamilyOptions):
    ...     implementation = "bgre_jax.families.regression.family:Regression"
    ...
    ...     def conflicts(self, model):
    ...         if model.lags != 1:
    ...             yield "This family has one lag. Set lags=1."
    >>> OneLag().takes("groups"), OneLag().takes("season")
    (True, False)
    >>> list(OneLag().conflicts(bg.Model(lags=2)))
    ['This family has one lag. Set lags=1.']
    """

    implementation: str | Callable[[], Any]
    infers_bounds = False
    fills_regressors = False
    is_fallback = False

    def takes(self, option: str) -> bool:
        """Whether the family reads this option of `Model`. Setting any other is refused."""
        return option in (*GROUP_OPTIONS, "lags")

    def conflicts(self, model: Any) -> Iterator[str]:
        """Yield a message, with a remedy, for each combination of options that is invalid."""
        return iter(())

    def prior_fields(self, model: Any, *, has_regressors: bool) -> Collection[str]:
        """The fields of `Prior` that this model uses, besides those of the prior on partitions."""
        return ()

    def family(self, model: Any) -> Any:
        """The `Family` that fits this model."""
        return imported(self.implementation)()


def register_family(name: str, options: type[FamilyOptions]) -> None:
    """Make ``Model(family=name)`` available in this process.

    Parameters
    ----------
    name
        The family's name. Saved fits hold it, so register it again before loading one.
    options
        A subclass of `FamilyOptions` that names its `implementation`.

    Examples
    --------
    >>> from bgre_jax.models.registry import FAMILIES, FamilyOptions, register_family
    >>> class Plain(FamilyOptions):
    ...     implementation = "bgre_jax.families.regression.family:Regression"
    >>> register_family("plain-example", Plain)
    >>> bg.Model(family="plain-example")
    Model(family='plain-example')
    >>> del FAMILIES["plain-example"]  # This unregisters it.
    """
    is_subclass = isinstance(options, type) and issubclass(options, FamilyOptions)
    if not (is_subclass and hasattr(options, "implementation")):
        raise InputError(
            f"A family needs a subclass of FamilyOptions with an implementation, not {options!r}."
        )
    if not (isinstance(name, str) and name) or isinstance(FAMILIES.get(name), str):
        raise InputError(f"A family needs a name that no built-in family has, not {name!r}.")
    FAMILIES[name] = options


def family_options(name: str) -> FamilyOptions:
    """The options of the family that is registered under this name."""
    return imported(FAMILIES[name])()


def imported(value: Any) -> Any:
    """The object that an import path names. Any other value is returned as it is."""
    return resolve_name(value) if isinstance(value, str) else value
