"""Writes the small saved fits, and their forecasts, that every later release must open.

    python -m tests.estimation.saved_fits

It writes those of the current format. Once a format is released, never write its files again.
"""

from pathlib import Path

import pandas as pd

import bgre_jax as bg
from bgre_jax.estimation.storage.archive import FORMAT
from tests.estimation.small_fits import FORMULA, firms, quiet_fit

FOLDER = Path(__file__).with_name("saved")
NAMES = ("plain", "labels", "auto")
ODD_IDS = ["007", "7", "NA", "Côte d'Ivoire", "=SUM(A1)", "<script>", "a/b", "東京", 'say "x", y']


def oddly_labelled():
    """The firms with two unit columns, ids that tools mangle, and quarters for periods."""
    table = firms()
    renamed = dict(zip(table["firm"].unique(), ODD_IDS, strict=False))
    table["firm"] = table["firm"].replace(renamed)
    table["quarter"] = [pd.Period("2018Q1") + (year - 2011) for year in table.pop("year")]
    return table


def make(name, **sampling):
    if name != "labels":
        model = "auto" if name == "auto" else "ti-hetero"
        return quiet_fit(FORMULA, firms(), model=model, **sampling)
    table = oddly_labelled()
    listed = table[["sector", "firm"]].drop_duplicates().iloc[:-3]
    is_steel = (listed["sector"] == "steel").to_numpy()
    membership = pd.DataFrame(
        {"heavy / $1": 0.1 + 0.8 * is_steel, "légère": 0.9 - 0.8 * is_steel},
        pd.MultiIndex.from_frame(listed),
    )
    keys = {"unit": ["sector", "firm"], "time": "quarter"}
    return quiet_fit(FORMULA, table, model=bg.Model(membership=membership), **keys, **sampling)


def results(fit):
    """What is recorded of a fit, as tables whose labels are text."""
    tables = {"forecast": fit.forecast().to_frame(), "groups": fit.groups()}
    return {
        kind: table.astype({name: str for name in table if table[name].dtype.kind != "f"})
        for kind, table in tables.items()
    }


if __name__ == "__main__":
    for name in NAMES:
        fit = make(name, draws=20)
        fit.save(FOLDER / f"format{FORMAT}-{name}.nc")
        for kind, table in results(fit).items():
            table.to_csv(FOLDER / f"format{FORMAT}-{name}-{kind}.csv", index=False)
