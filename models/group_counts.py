"""Compare three priors on partitions by their posterior of the number of groups, as units grow."""

import numpy as np
import pandas as pd

import bgre_jax as bg

SIZES = 60, 600, 6000


def simulate(n_units: int) -> pd.DataFrame:
    """Three groups of one size, whose effects are 1.5 error sds apart."""
    y = np.random.default_rng(0).normal(size=(n_units, 8)) + 1.5 * (np.arange(n_units) % 3)[:, None]
    for period in range(1, 8):
        y[:, period] += 0.5 * y[:, period - 1]
    return pd.DataFrame(y).rename_axis(index="unit", columns="time").stack().to_frame("y")


def main(sizes: tuple[int, ...] = SIZES) -> pd.DataFrame:
    """By prior and number of units: the mean number of groups, and the probability of three."""
    rows = {}
    for groups in ("dp", "pitman-yor", "mfm"):
        for n_units in sizes:
            fit = bg.fit("y", simulate(n_units), model=bg.Model(groups=groups), thin=2)
            chances = fit.n_groups()
            rows[groups, n_units] = chances @ chances.index, chances.get(3, 0.0)
    return pd.DataFrame(rows, ["mean", "three"]).T.rename_axis(["prior", "units"])


if __name__ == "__main__":
    print(main())
