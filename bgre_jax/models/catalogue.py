"""The catalogue of named estimators, and `Pool`, which combines several in one forecast."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self

from bgre_jax._runtime.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.models.options import Model

_HISTORY_SHARE = 2 / 3
"""The share of the regressions' weight that `auto` gives to its member "history"."""


@dataclass(frozen=True)
class Pool:
    """Several models that are each fitted, and whose forecasts are mixed in a linear pool.

    Tables of groups and coefficients describe the first member, except in ``auto``. Make a pool
    with `Pool.of`, and pass it to `bgre_jax.fit` as ``model``. The default, ``"auto"``, is a pool.

    Parameters
    ----------
    members
        Pairs of a name and a `Model`.
    weights
        A weight for each member. None may be negative, and they need not sum to one.
    chooses
        Whether each fit sets the last member's weight by how well it forecasts the panel's last
        periods. That member, and no other, must be a smoothing model.
    recognises
        Whether each fit first infers the kind of outcome, such as a count, from its values.
    calendar
        A ``"dlm"`` that a pool which `chooses` tries first, on weekly, daily and hourly panels.

    Examples
    --------
    >>> pool = bg.models.Pool.of({"grouped": bg.Model(), "pooled": bg.CATALOGUE["pooled"]})
    >>> pool.weights
    (0.5, 0.5)
    >>> [model.lags for model in pool.replace(lags=2).models]
    [2, 2]
    """

    members: tuple[tuple[str, Model], ...]
    weights: tuple[float, ...]
    chooses: bool = False
    recognises: bool = False
    calendar: Model | None = None

    def __post_init__(self) -> None:
        if not self.members or not all(isinstance(model, Model) for _, model in self.members):
            raise InputError("A pool needs at least one member, and each must be a bg.Model.")
        *others, last = (model.family_options.is_fallback for model in self.models)
        if self.calendar is not None and not (self.chooses and self.calendar.takes("holidays")):
            raise InputError("Only a pool that chooses has a calendar, whose family is 'dlm'.")
        if self.chooses and ({*others}, last) != ({False}, True):
            raise InputError(
                "auto weighs a regression against smoothing. For one family, name its model."
            )
        weights = self.weights
        if len(weights) != len(self.members) or min(weights) < 0 or not 0 < sum(weights) < math.inf:
            raise InputError(
                f"A pool needs a weight for each of its {len(self.members)} members, none negative "
                f"and not all zero, not {list(weights)}."
            )

    @classmethod
    def of(cls, members: Mapping[str, Model], weights: Iterable[float] | None = None) -> Self:
        """A pool of named models, by default with equal weights."""
        shares = [1 / len(members) for _ in members] if weights is None else weights
        return cls(tuple(members.items()), tuple(map(float, shares)))

    @property
    def models(self) -> list[Model]:
        """The members, without their names."""
        return [model for _, model in self.members]

    @property
    def is_auto(self) -> bool:
        """Whether it is ``auto``, with any options. For a binary outcome that chooses nothing."""
        return self.chooses or [name for name, _ in self.members] == ["ti-hetero", "history"]

    @property
    def candidates(self) -> list[tuple[str, Model]]:
        """The members, and then any model of the `calendar`, each with its name."""
        return [*self.members, *([("dlm", self.calendar)] if self.calendar else [])]

    def replace(self, **options: Any) -> Self:
        """Change options in each member whose family uses them. An option none uses is refused."""
        if self.recognises and "outcome" in options:
            return self._for_outcome(options["outcome"]).replace(**options)
        changed, named = [], self.candidates
        unknown = [name for name in options if not any(one.takes(name) for _, one in named)]
        for name, model in named:
            own = {one: options[one] for one in options if model.takes(one) or one in unknown}
            try:
                changed.append((name, model.replace(**own)))
            except InputError as error:
                raise InputError(
                    f"An option set on a pool applies to every member, and {name!r} cannot take "
                    f"it: {error} Or choose a single model, such as 'ti-hetero'."
                ) from None
        calendar = self.calendar and changed.pop()[1]
        return dataclasses.replace(self, members=tuple(changed), calendar=calendar)

    def _for_outcome(self, kind: str) -> Self:
        """The pool for a stated kind of outcome.

        Forecasts of a latent outcome gain from each unit's longer past, so the pool gets a member
        with `history` terms. A binary outcome has neither smoothing nor a calendar.
        """
        if kind == "continuous":
            return dataclasses.replace(self, recognises=False)
        (plain, smoothing), (weight, rest), is_binary = self.members, self.weights, kind == "binary"
        history = Model(
            groups="none",
            variance="common" if is_binary else "unit",
            lags=max(plain[1].lags, 1),
            history=True,
            volatility=not is_binary,
            season=is_binary,
        )
        members = plain, ("history", history), smoothing
        weights = weight * (1 - _HISTORY_SHARE), weight * _HISTORY_SHARE, rest
        if is_binary and self.calendar and self.calendar.holidays is not None:
            raise InputError("A binary outcome takes no holidays. Mark them in the formula.")
        if is_binary:
            return type(self)(members[:2], weights[:2])
        return type(self)(members, weights, chooses=True, calendar=self.calendar)


_POOLED = Model(groups="none", variance="common")
_ADAPTIVE = Model(
    errors="skew-student", period_effects="ar1", history=True, volatility=True, season=True
)
_TWO_WAY = Model(
    lags=2,
    unit_effects="normal",
    period_effects="ar1",
    slopes="unit",
    variance="unit",
    errors="skew-student",
    controls=True,
)
_SMOOTHING = Model(family="smoothing", season=True)
_DLM = Model(family="dlm", season=True, variational=True)
_AUTO = Pool(
    (("ti-hetero", Model()), ("smoothing", _SMOOTHING)),
    (0.5, 0.5),
    chooses=True,
    recognises=True,
    calendar=_DLM,
)

_ENTRIES: dict[str, tuple[Model | Pool, str]] = {
    "auto": (_AUTO, "A pool that is weighed on the panel's own past: the default"),
    "two-way": (_TWO_WAY, "Unit and period effects, with controls: the default's coefficients"),
    "smoothing": (_SMOOTHING, "Groups differ in how level, trend, season and scale move"),
    "dlm": (_DLM, "Groups differ in their response to the calendar and the regressors"),
    "ti-homo": (Model(variance="common"), "Groups differ in a constant effect"),
    "ti-hetero": (Model(), "Groups differ in a constant effect and in variance"),
    "tv-homo": (Model(effects="varying", variance="common"), "Groups differ in period effects"),
    "tv-hetero": (Model(effects="varying"), "Groups differ in period effects and in variance"),
    "rw-hetero": (Model(effects="random-walk"), "Each group's effect is a random walk"),
    "grouped-slopes": (Model(ar="group", slopes="group"), "Groups differ in every coefficient"),
    "two-step": (Model(groups="kmeans"), "Groups are fixed by k-means first"),
    "correlated": (
        Model(unit_effects="normal", initial=True),
        "Units also differ within groups, by effects that go with their first outcomes",
    ),
    "adaptive": (_ADAPTIVE, "Heavy tails, common shocks, and terms from each unit's own past"),
    "cointegrated": (
        Model(family="cointegrated", lags=2),
        "Groups differ in a long-run relation, which some may lack: for trending data",
    ),
    "pooled": (_POOLED, "One effect for all units"),
    "flat": (_POOLED.replace(unit_effects="flat"), "An unrestricted effect for each unit"),
    "param": (_POOLED.replace(unit_effects="normal"), "A normal random effect for each unit"),
}

CATALOGUE: Mapping[str, Model | Pool] = MappingProxyType(
    {name: model for name, (model, _) in _ENTRIES.items()}
)
"""Every named estimator. Change one with ``CATALOGUE[name].replace(...)``."""

DESCRIPTIONS: Mapping[str, str] = MappingProxyType(
    {name: description for name, (_, description) in _ENTRIES.items()}
)


def as_model(model: str | Model | Pool) -> Model | Pool:
    """Look up a name in the catalogue. A model or a pool is returned unchanged."""
    if isinstance(model, Model | Pool):
        return model
    check_choice("model, if not a bg.Model,", model, CATALOGUE)
    return CATALOGUE[model]


def as_pool(model: str | Model | Pool) -> Pool:
    """Convert a name or a model to a pool. A single model becomes a pool of one."""
    model = as_model(model)
    return model if isinstance(model, Pool) else Pool.of({model_name(model): model})


def model_name(model: Model | Pool) -> str:
    """A model's name in the catalogue, or failing that its options."""
    return next((name for name, entry in CATALOGUE.items() if entry == model), repr(model))
