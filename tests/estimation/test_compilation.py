"""What makes a fit compile anew, and what does not."""

import warnings

import pytest

import bgre_jax as bg
from bgre_jax._runtime import programs as runtime


@pytest.fixture
def programs(monkeypatch):
    """Lists every program that is loaded or compiled."""
    found, original = [], runtime.load_or_compile
    monkeypatch.setattr(
        runtime,
        "load_or_compile",
        lambda *given: found.append(given) or original(*given),
    )
    return found


def analyse(model="ti-hetero", *, n_units=170, n_periods=9, data_seed=0, **options):
    panel = bg.simulate("dgp6", seed=data_seed, n_units=n_units, n_periods=n_periods)
    options = {"draws": 300, "warmup": 100, "thin": 1} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ConvergenceWarning)
        fit = bg.fit("y", panel, unit="unit", time="time", model=model, **options)
    fit.groups()
    fit.fitted()
    fit.forecast().to_frame()


def test_other_data_draws_seeds_and_priors_compile_nothing(programs):
    analyse()
    assert programs
    programs.clear()
    changes = [
        {"data_seed": 1},
        {"n_units": 163},
        {"n_units": 175, "n_periods": 10},
        {"draws": 450, "warmup": 77},
        {"draws": 100},
        {"draws": 1500},
        {"thin": 3},
        {"seed": 9},
        {"prior": bg.Prior(rho=(0.5, 0.3), variance=(3.0, 2.0), concentration=0.2)},
    ]
    for change in changes:
        analyse(**change)
        assert not programs, change
