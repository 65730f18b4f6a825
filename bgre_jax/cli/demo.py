"""A first result on real data, with no arguments."""

from typing import TYPE_CHECKING

import bgre_jax as bg
from bgre_jax.cli import output

if TYPE_CHECKING:
    from pandas import DataFrame

_MODEL = "ti-hetero"
_FORMULA = "lifeExp"
_SCORES = ["rmsfe", "coverage", "avg_length", "lps", "crps"]
_SHOWN_GROUPS, _SHOWN_MEMBERS = 6, 3


def demo() -> None:
    """Fit life expectancy in 142 countries, show its groups, and score a held-out forecast."""
    import pandas as pd

    from bgre_jax.cli.job import say_verdict
    from bgre_jax.estimation.fitting import Plan, fit_panel
    from bgre_jax.panel import build_panel
    from bgre_jax.studies.backtests.baselines import naive

    data = bg.load_example("gapminder")
    last = data["year"].max()
    past, actual = data[data["year"] < last], data[data["year"] == last]
    output.show(
        f"Life expectancy in {len(actual)} countries, every five years from {past['year'].min()}.\n"
        "Data: Gapminder Foundation (CC BY 3.0), in Jennifer Bryan's excerpt.\n"
        f"Fitting {_MODEL} to {_FORMULA}, with {last} held out. The first run compiles it.\n"
    )
    panel = build_panel(_FORMULA, past, unit="country", time="year")
    fit = fit_panel(panel, bg.CATALOGUE[_MODEL], bg.Prior(), Plan())
    say_verdict(fit)
    forecast = fit.forecast()
    compared = forecast.evaluate(actual)[["country", "observed", "point", "lower", "upper"]]
    rivals = {_MODEL: forecast, "naive": naive(panel, 1, None)}
    scores = pd.DataFrame({name: one.score(actual)[_SCORES] for name, one in rivals.items()}).T
    tables = {
        "Coefficients": fit.summary(),
        "The largest groups": _groups(fit).head(_SHOWN_GROUPS),
        f"Some forecasts of {last}, with 95% intervals": compared.iloc[:: len(compared) // 6],
        f"Scores on {last}, beside a naive forecast of no change": scores.rename_axis("model"),
    }
    for title, table in tables.items():
        output.show(f"\n{title}\n{output.aligned(table)}\n")
    output.show(
        "\nLower is better for rmsfe and crps, and higher for lps. Now try a panel of your own:\n"
        '  bgre forecast firms.csv --unit firm --time year --formula "invest ~ lag(value)"\n'
    )


def _groups(fit: "bg.Fit") -> "DataFrame":
    surest = fit.groups().sort_values("probability", ascending=False, kind="stable")
    members = surest.groupby("group")["country"].agg(
        lambda names: "; ".join(names[:_SHOWN_MEMBERS])
    )
    return fit.group_summary().join(members.rename("surest members"))
