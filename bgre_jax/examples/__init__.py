"""Small real panels that come with the package. NOTICE.md credits their sources."""

from importlib import resources

import pandas as pd

from bgre_jax._runtime.checks import check_choice

_NAMES = ("gapminder", "grunfeld", "unemployment")


def load_example(name: str) -> pd.DataFrame:
    """Load one of the real panels that come with the package.

    Parameters
    ----------
    name
        ``"gapminder"`` has ``country continent year lifeExp pop gdpPercap`` for 142 countries,
        every five years from 1952 to 2007 (Gapminder Foundation, CC BY 3.0; excerpt by Jennifer
        Bryan). ``"grunfeld"`` has ``firm year invest value capital`` for 11 US firms from 1935 to
        1954 (Grunfeld, 1958; Kleiber and Zeileis, 2010; public domain). ``"unemployment"`` has
        ``industry sector month unemployed rate`` for 14 US industries, monthly from January 2000 to
        February 2010: people in thousands and percent, not seasonally adjusted (US Bureau of Labor
        Statistics; public domain).

    Returns
    -------
    pandas.DataFrame
        A long table, with a row for each unit and period.

    Examples
    --------
    >>> bg.load_example("grunfeld").columns.tolist()
    ['firm', 'year', 'invest', 'value', 'capital']
    """
    check_choice("An example's name", name, _NAMES)
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
