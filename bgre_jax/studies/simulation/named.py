"""The paper's studies: their designs, their estimators and their published figures.

``zhang_2020.csv`` holds the figures from the tables of Boyuan Zhang (2020), "Forecasting with
Bayesian Grouped Random Effects in Panel Data".
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import resources
from types import MappingProxyType

import numpy as np
import pandas as pd

from bgre_jax.models.catalogue import CATALOGUE, Pool
from bgre_jax.models.options import Model
from bgre_jax.studies.simulation.designs import DESIGNS, BuiltIn, TextbookDesign, equal_blocks
from bgre_jax.studies.simulation.estimators import (
    ArellanoBond,
    Classical,
    FixedEffects,
    KMeans,
    Within,
)
from bgre_jax.studies.simulation.metrics import ESTIMATES, FORECASTS

STUDIES: Mapping[str, str] = MappingProxyType(
    {
        "main": "Seven estimators on designs 1 to 4",
        "large-sigma": "The main study at other levels of noise",
        "short-t": "The main study with five fitted periods",
        "vary-k": "The main study with 2, 4, 6 and 8 true groups",
        "gfe": "Against grouped fixed effects, on designs 5 to 7",
        "two-step": "With groups fixed by k-means first",
        "sgp": "With a subjective prior on each unit's group",
        "fixed-k": "Accuracy of the groups when their number is known",
        "stationary": "Textbook panels under the default prior, by start, rho, size and truth",
        "ordinary": "Whether the default's intervals hold the truth, under the usual threats",
        "investment": "Twelve models of firms' investment, on a Compustat extract",
    }
)
"""The names that `study` accepts, each with a one-line description."""

GROUPED = ("ti-homo", "ti-hetero", "tv-homo", "tv-hetero")
SEVEN = (*GROUPED, "pooled", "flat", "param")
"""The paper's four grouped estimators, and its three comparators without groups."""


@dataclass(frozen=True)
class Recipe:
    """The definition of a named simulation study.

    Attributes
    ----------
    designs, estimators
        Each has a label. Designs that differ only in their number of groups share one.
    metrics
        The metrics to report. If empty, all are reported.
    only
        For a design that does not take every estimator, the labels of those that it takes.
    prior, effort
        The default prior, and the default numbers of chains, draws and warm-up draws.
    """

    designs: tuple[tuple[str, BuiltIn], ...]
    estimators: Mapping[str, Model | Pool | Classical]
    metrics: tuple[str, ...] = (*ESTIMATES, *FORECASTS)
    only: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    prior: str = "paper"
    effort: Mapping[str, int] = field(default_factory=dict)

    @property
    def wants_accuracy(self) -> bool:
        """Whether the groups are compared with the true ones, which takes time."""
        return not self.metrics or bool({"accuracy_group1", "adjusted_rand"} & {*self.metrics})


def _designs(*numbers: int, **changes: int) -> tuple[tuple[str, BuiltIn], ...]:
    labels = (f"dgp{number}" for number in numbers)
    return tuple((label, replace(DESIGNS[label], **changes)) for label in labels)  # type: ignore[arg-type]


def _models(*names: str, **changes: object) -> dict[str, Model | Pool | Classical]:
    return {name: CATALOGUE[name].replace(**changes) for name in names}


def _subjective(n_named: int, confidence: float) -> Model | Pool:
    """``tv-hetero`` with prior probability `confidence` that each unit is in its own block."""
    n_units = DESIGNS["dgp3"].n_units
    is_own = equal_blocks(n_units, n_named)[:, None] == np.arange(n_named)
    shares = np.where(is_own, confidence, (1 - confidence) / (n_named - 1))
    table = pd.DataFrame(shares, pd.RangeIndex(1, n_units + 1, name="unit")).add_prefix("group")
    return CATALOGUE["tv-hetero"].replace(membership=table)


_ITERATIVE, _VNS = FixedEffects("iterative", starts=100), FixedEffects("vns", starts=8, jumps=10)
_GFE = {
    "gfe-vns": _VNS,
    "gfe-vns-true-k": replace(_VNS, n_groups="true"),
    "gfe-iterative": _ITERATIVE,
    "gfe-iterative-true-k": replace(_ITERATIVE, n_groups="true"),
}
COMPARATORS: dict[str, Model | Pool | Classical] = {
    "within": Within(),
    "gmm": ArellanoBond(),
    "gmm-two-step": ArellanoBond(steps=2),
    **_GFE,
    **{f"{name}-printed": one for name, one in _models(*GROUPED, sampler="printed").items()},
}
"""The estimators that any study can name, besides its own and the catalogue's models."""

_BELIEFS = [(4, 1.0), (4, 0.7), (4, 0.25), (3, 1.0), (5, 1.0)]  # As (n_named, confidence).

RECIPES = {
    "main": Recipe(_designs(1, 2, 3, 4), _models(*SEVEN)),
    # These designs reproduce the published table. Those that the paper's text describes do not.
    "large-sigma": Recipe(
        (
            ("dgp1", replace(DESIGNS["dgp1"], sigma=1.2)),
            ("dgp2", replace(DESIGNS["dgp2"], sigma=1.0)),
            ("dgp3", replace(DESIGNS["dgp4"], sigma=1.2, spread=0.7)),
            ("dgp4", replace(DESIGNS["dgp1"], sigma=0.64)),
        ),
        _models(*SEVEN),
    ),
    "short-t": Recipe(_designs(1, 2, 4, n_periods=6), _models(*SEVEN)),
    "vary-k": Recipe(
        tuple(one for n in (1, 2, 3) for k in (2, 4, 6, 8) for one in _designs(n, n_groups=k)),
        _models(*SEVEN),
    ),
    "gfe": Recipe(
        _designs(5, 6, 7),
        {**_models(*GROUPED), **_GFE, **_models("flat")},
        ("rmsfe", "error", "error_std", "rho_bias", "alpha_bias", "avg_k"),
    ),
    "two-step": Recipe(_designs(1, 2, 3, 4), _models(*GROUPED, groups="kmeans")),
    "sgp": Recipe(
        _designs(3),
        {f"sgp-re{at}": _subjective(*belief) for at, belief in enumerate(_BELIEFS, 1)}
        | _models("tv-hetero", "flat"),
    ),
    "fixed-k": Recipe(
        _designs(5, 6, 7),
        {**_models(*GROUPED, groups=4), "kmeans": KMeans(4)},
        tuple(f"accuracy_group{group}" for group in range(1, 5)),
        only={
            "dgp5": (*GROUPED[:2], "kmeans"),
            "dgp6": (*GROUPED[:2], "kmeans"),
            "dgp7": (*GROUPED[2:], "kmeans"),
        },
    ),
}
PAPER_STUDIES = tuple(RECIPES)

_TEXTBOOK = itertools.product(
    ("groups", "continuous", "none"),
    ("stationary", "paper"),
    (0.3, 0.7, 0.9),
    [(40, 6), (40, 20), (100, 8), (1000, 6)],
)
RECIPES["stationary"] = Recipe(
    tuple(
        (f"{truth}-{start}-{rho}-{size[0]}x{size[1]}", TextbookDesign(truth, start, rho, *size))  # type: ignore[arg-type]
        for truth, start, rho, size in _TEXTBOOK
    ),
    _models("ti-hetero", "correlated"),
    ("rho_bias", "rho_rmse", "rho_coverage", "rho_agreement", "avg_k", "adjusted_rand", "crps"),
    prior="default",
    effort={"chains": 4, "draws": 500, "warmup": 500},
)

CUSTOM = Recipe(_designs(*range(1, 8)), _models(*SEVEN), metrics=(), prior="default")
"""The defaults of a study without a name, and the designs that it can name."""


def paper_table() -> pd.DataFrame:
    """Load the results that Zhang (2020) published, for the simulations and the application.

    Returns
    -------
    DataFrame
        ``study design true_k estimator metric value``, labelled as in the table of `study`.

    Examples
    --------
    >>> paper = bg.studies.paper_table().query("study == 'main' and design == 'dgp1'")
    >>> paper.query("estimator == 'pooled' and metric == 'rho_bias'")["value"].item()
    0.2447
    """
    with resources.files(__package__).joinpath("zhang_2020.csv").open() as file:
        return pd.read_csv(file, dtype={"true_k": "Int64"})


@functools.cache
def published() -> dict[tuple, float]:
    """The values of `paper_table` by its other columns, with None for a missing ``true_k``."""
    rows = paper_table().itertuples(index=False)
    return {
        (study, design, None if pd.isna(true_k) else int(true_k), estimator, metric): value
        for study, design, true_k, estimator, metric, value in rows
    }
