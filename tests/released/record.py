"""Records what a release does, so that every later one can be held to it.

    python -m tests.released.record FOLDER

Run it once, with the release installed, into a new folder beside this file. Never record a
folder again. All the data are invented.
"""

import enum
import importlib
import inspect
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, firms, quiet_fit

MODULES = (
    "bgre_jax",
    *(f"bgre_jax.{name}" for name in ("models", "samplers", "panel", "forecasting", "studies")),
    *(f"bgre_jax.{name}" for name in ("reports", "parts", "partitions")),
    *(f"bgre_jax.estimation.{name}" for name in ("gfe", "gmm")),
)
OFFERED = {
    "bgre_jax.forecasting.mixture": ["moments", "logpdf", "cdf", "quantile", "interval", "crps"],
    "bgre_jax.forecasting.scores": ["metrics"],
    "bgre_jax.cli": ["main"],
}
"""What the manual offers outside an ``__all__``."""


class Saved(NamedTuple):
    """A fit of the `shops` that is saved."""

    formula: str
    model: Any
    may_improve: bool = False
    """Whether its forecasts may change: it smooths, or it recognised its kind of outcome."""


SAVED = {
    "regression": Saved("sales ~ price", "ti-hetero"),
    "adaptive": Saved("sales ~ price", "adaptive"),
    "tobit": Saved("returns ~ price", bg.Model(outcome="censored", bounds=(0, None))),
    "cointegrated": Saved("stock ~ footfall", "cointegrated"),
    "switching": Saved("sales ~ price", bg.Model(switching=True)),
    "links": Saved("sales ~ price", bg.Model(links=bg.Column("chain"))),
    "labelled": Saved("sales ~ price", "ti-hetero"),
    "smoothing": Saved("sales ~ price", "smoothing", may_improve=True),
    "auto": Saved("sales ~ price", "auto", may_improve=True),
    "auto-count": Saved("complaints ~ price", "auto", may_improve=True),
    "auto-binary": Saved("promoted ~ price", "auto", may_improve=True),
    "auto-censored": Saved("returns ~ price", "auto", may_improve=True),
}
LABELS = ["region", "floor_area", "opened"]
"""The fit "labelled" has these columns too, which neither its formula nor its model names."""

STUDY = {"reps": 4, "designs": ["dgp1"], "models": ["pooled", "flat"], "batch_size": 2}
CHECKPOINT = {"model": "ti-hetero", "draws": 10, "warmup": 10}


def public_names():
    """Each public name, with the arguments of a function, a class and the class's methods."""

    def arguments(value):
        if isinstance(value, enum.EnumType):  # Its signature is Python's own, and varies with it.
            return None
        try:
            parameters = inspect.signature(value).parameters.values()
        except (TypeError, ValueError):
            return None
        return [[one.name, one.kind.name, _default(one)] for one in parameters]

    found = {}
    offered = {name: importlib.import_module(name).__all__ for name in MODULES} | OFFERED
    for module, names in offered.items():
        for name in names:
            value = getattr(importlib.import_module(module), name)
            found[f"{module}:{name}"] = arguments(value)
            if inspect.isclass(value) and not issubclass(value, BaseException):
                for member in dir(value):
                    if not member.startswith("_") and not hasattr((), member):
                        found[f"{module}:{name}.{member}"] = arguments(getattr(value, member))
    return found


def _default(parameter):
    if parameter.default is parameter.empty:
        return "required"
    is_plain = isinstance(parameter.default, str | int | float | None)
    return repr(parameter.default) if is_plain else "optional"


def flags():
    """Each command's flags."""
    from bgre_jax.cli.app import app

    commands = [name for name in app if not name.startswith("-")]
    return {
        name: sorted(
            {flag for one in app[name].assemble_argument_collection() for flag in one.names}
        )
        for name in commands
    }


def shops():
    """16 shops in two chains, for 22 quarters, with an outcome of each kind."""
    rng = np.random.default_rng(2)
    chain, quarter = np.arange(16)[:, None] % 2, np.arange(22)
    price, noise, latent, gap, steps = rng.normal(size=(5, 16, 22))
    level = 40 + 25 * chain + (0.6 * rng.normal(size=(16, 22))).cumsum(1)
    footfall = 30 + steps.cumsum(1)
    columns = {
        "shop": [[f"shop {number:02}"] for number in range(16)],
        "quarter": [f"{2015 + at // 4}Q{at % 4 + 1}" for at in quarter],
        "chain": np.where(chain, "large", "small"),
        "region": np.resize(["north", "south", "west"], (16, 1)),
        "floor_area": 100 + 80 * chain + rng.integers(40, size=(16, 1)),
        "opened": np.datetime64("2001-03-01") + 200 * np.arange(16)[:, None],
        "price": price,
        "footfall": footfall,
        "sales": level + np.resize([3, -1, -4, 2], 22) - 1.5 * price + noise,
        "stock": 5 + (1 + chain) * footfall + 0.5 * gap,
        "complaints": rng.poisson(np.exp(0.3 + chain + 0.3 * price)),
        "promoted": (latent + price + chain > 0.5).astype(int),
        "returns": np.maximum(latent + 0.5 * price + chain, 0),
    }
    table = pd.DataFrame(
        {name: np.broadcast_to(values, (16, 22)).ravel() for name, values in columns.items()}
    )
    return table.round(dict.fromkeys(table.select_dtypes(float), 3))


def fit_shops(name):
    """A fit of all but the last two quarters."""
    table = shops().query("quarter < '2020'").drop(columns=LABELS * (name != "labelled"))
    formula, model, _ = SAVED[name]
    return quiet_fit(formula, table, unit="shop", time="quarter", model=model, draws=12)


def future_of_shops():
    """The regressors in the last two quarters."""
    return shops().query("quarter > '2020'")[["shop", "quarter", "price", "footfall"]]


def future_of_firms():
    """Regressors for two more years, and a new firm with a short past."""
    table = firms()
    ahead = table[table["year"] > 2017].assign(year=lambda rows: rows["year"] + 2, invest=np.nan)
    new = pd.concat([table[table["year"] > 2015], ahead]).query("firm == 'firm 01'")
    return pd.concat([ahead, new.assign(firm="newcomer")], ignore_index=True)


def tables(fit, future):
    """What a saved fit must go on giving, as tables whose labels are text."""
    forecast = fit.forecast(2, future)
    found = {
        "summary": fit.summary().reset_index(),
        "groups": fit.groups(),
        "group_summary": fit.group_summary().reset_index(),
        "effects": fit.effects().reset_index(),
        "coefficients": fit.coefficients().reset_index().head(12),
        "fitted": fit.fitted().head(20),
        "forecast": forecast.to_frame(),
        "sample": forecast.sample(2).tail(12),
    }
    return {
        kind: table.astype({name: str for name in table if table[name].dtype.kind != "f"})
        .round(10)
        .to_dict("list")
        for kind, table in found.items()
    }


def run_study(out):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ConvergenceWarning)
        return bg.study("main", out=out, **STUDY)


def interrupted_fit(path):
    """Leave a checkpoint of a fit that was stopped in its warm-up."""
    from bgre_jax.samplers import driver

    def interrupt(*_):
        raise KeyboardInterrupt

    usual, driver._restart_stuck = driver._restart_stuck, interrupt
    try:
        quiet_fit(FORMULA, firms(), checkpoint=path, **CHECKPOINT)
    except KeyboardInterrupt:
        driver._restart_stuck = usual


def record(folder):
    def write(name, value):
        lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in value.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    folder.mkdir()
    write("names", public_names())
    write("flags", flags())
    for name in SAVED:
        fit = fit_shops(name)
        fit.save(folder / f"{name}.nc")
        write(name, tables(fit, future_of_shops()))
    with tempfile.TemporaryDirectory() as scratch:
        run_study(scratch)
        shutil.copytree(scratch, folder / "study")
    interrupted_fit(folder / "unfinished-checkpoint.nc")
    quiet_fit(FORMULA, firms(), checkpoint=folder / "finished-checkpoint.nc", **CHECKPOINT)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
