"""Draw the manual's pictures, from the tutorial's fit: ``python docs/images/draw.py``."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import bgre_jax as bg
from bgre_jax.reports import canvas

FOLDER = Path(__file__).parent
COUNTRIES = ["Mexico", "Sweden", "Kenya"]


def overview(fit: bg.Fit, past: pd.DataFrame) -> Figure:
    """Three countries' forecasts, each over the paths of the group that it was put in."""
    figure, panels = canvas.small_multiples(len(COUNTRIES), sharey=True)
    figure.set_figheight(3.2)
    groups, forecast = fit.groups().set_index("country")["group"], fit.forecast(3)
    paths = past.pivot(index="year", columns="country", values="lifeExp")
    for position, (axes, country) in enumerate(zip(panels, COUNTRIES, strict=True)):
        members, colour = groups.index[groups == groups[country]], canvas.colour(position)
        axes.plot(paths[members], color=colour, lw=0.6, alpha=0.35)
        axes.plot(paths[country], color=canvas.INK, lw=1.8)
        ahead = forecast.select(country).quantiles([0.025, 0.25, 0.5, 0.75, 0.975])
        fan = ahead.set_index("year").filter(like="q0")
        fan.loc[paths.index[-1]] = paths[country].iloc[-1]
        fan = fan.sort_index()
        for low, high in (("q0.025", "q0.975"), ("q0.25", "q0.75")):
            axes.fill_between(fan.index, fan[low], fan[high], color=colour, alpha=0.35, lw=0)
        axes.plot(fan["q0.5"], "--", color=canvas.INK, lw=1.2)
        canvas.heading(axes, f"{country}, in a group of {len(members)}")
    note = "Each country's forecast, with 50% and 95% bands, draws on its group. Data: Gapminder."
    return canvas.finish(figure, "Life expectancy: groups found in the data, and forecasts", note)


def save(figure: Figure, name: str) -> None:
    """Write a small PNG, in a palette of 256 colours."""
    path = FOLDER / f"{name}.png"
    figure.savefig(path, dpi=120)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def draw(fit: bg.Fit, past: pd.DataFrame) -> None:
    """Write every picture."""
    save(overview(fit, past), "overview")
    save(fit.plot("groups"), "groups")
    save(fit.plot("check"), "check")
    save(fit.forecast(3).plot(units=["Japan", "Peru", "Zambia"]), "fan")


if __name__ == "__main__":
    data = bg.load_example("gapminder").query("year < 2007")
    draw(bg.fit("lifeExp", data, unit="country", time="year", model="ti-hetero"), data)
