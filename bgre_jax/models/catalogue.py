"""The named estimators."""

from collections.abc import Mapping
from types import MappingProxyType

from bgre_jax._support.checks import check_choice
from bgre_jax.models.options import Model
from bgre_jax.models.pools import Pool

_POOLED = Model(groups="none", variance="common")
_ADAPTIVE = Model(
    errors="skew-student", period_effects="ar1", history=True, volatility=True, season=True
)
_SMOOTHING = Model(family="smoothing", season=True)
_AUTO = Pool(
    (("ti-hetero", Model()), ("smoothing", _SMOOTHING)), (0.5, 0.5), chooses=True, recognises=True
)

_ENTRIES: dict[str, tuple[Model | Pool, str]] = {
    "auto": (_AUTO, "A pool that is weighed on the panel's own past: the default"),
    "smoothing": (_SMOOTHING, "Groups differ in how level, trend, season and scale move"),
    "ti-homo": (Model(variance="common"), "Groups differ in a constant effect"),
    "ti-hetero": (Model(), "Groups differ in a constant effect and in variance"),
    "tv-homo": (Model(effects="varying", variance="common"), "Groups differ in period effects"),
    "tv-hetero": (Model(effects="varying"), "Groups differ in period effects and in variance"),
    "rw-hetero": (Model(effects="random-walk"), "Each group's effect is a random walk"),
    "grouped-slopes": (Model(ar="group", slopes="group"), "Groups differ in every coefficient"),
    "two-step": (Model(groups="kmeans"), "Groups are fixed by k-means first"),
    "correlated": (
        Model(unit_effects="normal", initial=True),
        "Units also differ within groups: the model for inference on rho",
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
    """The model that an argument names or is."""
    if isinstance(model, Model | Pool):
        return model
    check_choice("model, if not a bg.Model,", model, CATALOGUE)
    return CATALOGUE[model]


def model_name(model: Model | Pool) -> str:
    """A model's name in the catalogue, or failing that its options."""
    return next((name for name, entry in CATALOGUE.items() if entry == model), repr(model))
