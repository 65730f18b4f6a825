"""The groups of `grouped-slopes` beside Su, Shi and Phillips's (2016), on their savings panel.

Run ``python benchmarks/savings.py PANEL MEMBERSHIPS``. PANEL has ``code year saving lagsaving cpi
interest gdp``, and MEMBERSHIPS has each ``code``'s published ``group_pls`` and ``group_pgmm``.
As in their paper, every variable is first standardised within its country.
"""

import argparse
from pathlib import Path

import pandas as pd
from sklearn.metrics import adjusted_rand_score

import bgre_jax as bg

TERMS = ["lagsaving", "cpi", "interest", "gdp"]
MODEL = bg.CATALOGUE["grouped-slopes"].replace(lags=0, ar="common")  # The lag is a column.


def standardised(path: Path) -> pd.DataFrame:
    """The panel, with mean 0 and variance 1 in each country."""
    panel = pd.read_csv(path, index_col=["code", "year"])
    return panel.groupby("code").transform(
        lambda values: (values - values.mean()) / values.std(ddof=0)
    )


def compare(name: str, fit: bg.Fit, published: pd.DataFrame) -> None:
    """Print a fit's groups, and how far they are the published ones."""
    groups = fit.groups().set_index("code")["group"].reindex(published.index)
    print(f"\n{name}; converged: {fit.converged}")
    print(fit.group_summary()[["size", *TERMS]].round(2))
    print(pd.crosstab(groups, published["group_pls"]))
    print(f"Adjusted Rand index: {adjusted_rand_score(groups, published['group_pls']):.2f}")
    print("Numbers of groups:", fit.n_groups().round(2).to_dict())


def main() -> None:
    """Fit with the number of groups learned, and fixed at their two."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panel", type=Path)
    parser.add_argument("memberships", type=Path)
    options = parser.parse_args()
    panel = standardised(options.panel)
    published = pd.read_csv(options.memberships, index_col="code")
    agreement = adjusted_rand_score(published["group_pls"], published["group_pgmm"])
    print(f"Adjusted Rand index of the two published groupings: {agreement:.2f}")
    for name, model in {"Learned": MODEL, "Two groups": MODEL.replace(groups=2)}.items():
        compare(name, bg.fit(f"saving ~ {' + '.join(TERMS)}", panel, model=model), published)


if __name__ == "__main__":
    main()
