"""The paper's data-generating processes, against their definitions and a reference simulator."""

import importlib.util
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.studies.simulation.designs import DESIGNS


def wide(frame):
    return frame.pivot(index="unit", columns="time", values="y").to_numpy()


def test_a_panel_has_the_stated_rows_and_blocks():
    frame = bg.simulate("dgp1", seed=3, n_units=11, n_periods=4, n_groups=3)
    assert list(frame) == ["unit", "time", "y", "group"]
    assert frame["time"].tolist() == [0, 1, 2, 3, 4] * 11
    assert frame.groupby("group")["unit"].nunique().to_dict() == {1: 3, 2: 3, 3: 5}


def test_the_seed_determines_the_panel():
    pd.testing.assert_frame_equal(bg.simulate("dgp3", seed=1), bg.simulate("dgp3", seed=1))
    assert not bg.simulate("dgp3", seed=1).equals(bg.simulate("dgp3", seed=2))


def test_design_6_has_the_stated_effects_and_variances():
    y = wide(bg.simulate("dgp6", seed=0, n_units=8000))
    shocks = (y[:, 1:] - 0.7 * y[:, :-1]).reshape(4, -1)
    np.testing.assert_allclose(shocks.mean(1), [1, 2, 3, 4], atol=0.03)
    np.testing.assert_allclose(shocks.std(1), [1.5, 1.125, 0.75, 0.375], rtol=0.02)


def test_design_7_follows_the_stated_paths():
    y = wide(bg.simulate("dgp7", seed=0, n_units=20_000))
    paths = (y[:, 1:] - 0.7 * y[:, :-1]).reshape(4, -1, 11).mean(1)
    rising = 5 * np.arange(11) / 9
    np.testing.assert_allclose(
        paths, [[2.5] * 11, [1] * 4 + [4] * 7, 5 - rising, rising], atol=0.06
    )


@pytest.mark.parametrize("number", range(1, 8))
def test_designs_equal_the_reference_simulator(shared, number):
    spec = importlib.util.spec_from_file_location("native", shared / "reference/native_samplers.py")
    spec.loader.exec_module(reference := importlib.util.module_from_spec(spec))
    y, effects, _ = reference.simulate(number, np.random.default_rng(5), k0=8)
    ours = replace(DESIGNS[f"dgp{number}"], n_groups=8).draw(np.random.default_rng(5))
    np.testing.assert_allclose(ours.y, y, atol=1e-12)
    np.testing.assert_allclose(ours.effects[:, 1:], effects, atol=1e-12)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("dgp8", {}, "must be one of"),
        ("dgp3", {"n_groups": 9}, "at most 8 groups"),
        ("dgp1", {"n_units": 3}, "at most 3 groups"),
        ("dgp1", {"n_periods": 0}, "n_periods"),
        ("dgp1", {"seed": -1}, "seed"),
        ("dgp1", {"n_units": 10**12}, "memory"),
    ],
)
def test_bad_arguments_are_refused(design, options, message):
    with pytest.raises(bg.InputError, match=message):
        bg.simulate(design, **{"seed": 0} | options)
