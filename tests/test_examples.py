"""The examples in models/ and samplers/ run, and give the right answers."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

ROOT = Path(__file__).parents[1]


def run(name):
    return runpy.run_path(str(ROOT / name))["main"]()


def test_a_changed_prior_pulls_rho_towards_it():
    means = run("models/changed_prior.py")
    assert means["default"] == pytest.approx(0.7, abs=0.08)
    assert 0.5 < means["sceptic"] < means["default"] - 0.05


def test_the_variational_interval_holds_the_mode():
    found = run("models/variational.py")
    assert found["lower"] < found["mode"] < found["upper"] < found["lower"] + 0.25
    assert found["mode"] == pytest.approx(0.7, abs=0.08)


def test_composed_chains_agree_from_unlike_starts():
    found = run("samplers/compose.py")
    assert found["rho"] == pytest.approx([0.7, 0.7], abs=0.05)
    assert np.ptp(found["rho"]) < 0.01
    assert np.ptp(found["n_groups"]) < 1 < min(found["n_groups"]) - 2


def test_a_nuts_block_gives_the_same_posterior_and_forecasts():
    fits = run("samplers/nuts_block.py").values()
    default, nuts = (fit.summary().loc[["rho", "n_groups"]] for fit in fits)
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (default, nuts)))
    assert (default["mean"] != nuts["mean"]).any()
    assert ((default["mean"] - nuts["mean"]).abs() < 4 * error).all()

    default, nuts = (fit.forecast().to_frame() for fit in fits)
    assert ((default["mean"] - nuts["mean"]).abs() < 0.15 * default["sd"]).all()
    np.testing.assert_allclose(nuts["sd"], default["sd"], rtol=0.1)
