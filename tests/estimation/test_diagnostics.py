import numpy as np
import pytest
from scipy import signal

from bgre_jax.estimation.convergence import convergence_warnings, further_thinning, shortfalls
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat
from bgre_jax.families.base import Parameters


def chains(n_chains, n_draws):
    """Antithetic, independent, slow, tied, displaced and unequally spread series."""
    noise = np.random.default_rng(n_draws).normal(size=(6, n_chains, n_draws))
    memory = [-0.7, 0, 0.97, 0.5, 0.2, 0]
    series = [signal.lfilter([1], [1, -r], e) for r, e in zip(memory, noise, strict=True)]
    index = np.arange(n_chains)[:, None]
    series[3:] = np.round(series[3]), series[4] + index, series[5] * (1 + index)
    return np.stack(series, axis=-1)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("shape", [(4, 500), (3, 101), (2, 14), (2, 5)])
def test_they_equal_arviz(shape):
    import arviz

    draws = chains(*shape)
    for ours, theirs in [(ess_bulk, arviz.ess), (r_hat, arviz.rhat)]:
        expected = [float(theirs(draws[..., k])) for k in range(6)]
        np.testing.assert_allclose(ours(draws), expected, rtol=1e-9)


@pytest.mark.usefixtures("x64")
def test_they_equal_blackjax():
    import jax
    from blackjax import diagnostics

    draws = chains(4, 500)[..., :3]
    np.testing.assert_allclose(ess_bulk(draws), jax.jit(diagnostics.ess_bulk)(draws), rtol=1e-6)
    np.testing.assert_allclose(r_hat(draws), jax.jit(diagnostics.rhat)(draws), rtol=1e-6)


def test_constant_stuck_and_broken_series():
    draws = np.zeros((4, 51, 1, 3))
    draws[2:, :, 0, 1], draws[0, 0, 0, 2] = 1, np.nan
    np.testing.assert_array_equal(r_hat(draws), [[1, np.inf, np.nan]])
    constant, stuck, broken = ess_bulk(draws)[0]
    assert constant == 204
    assert stuck < 8
    assert np.isnan([broken, ess_bulk(draws[:, :3, 0, 0])]).all()


def test_one_chain_is_compared_with_itself():
    assert r_hat(np.arange(100.0)[None]) > 1.5


@pytest.mark.parametrize(("slow", "affordable", "wanted"), [("rho", 8, 8), ("n_groups", 8, None)])
def test_only_coefficients_get_more_work_that_cannot_suffice(slow, affordable, wanted):
    noise = np.random.default_rng(0).normal(size=(3, 4, 1000))
    draws = {"rho": noise[0], "n_groups": noise[1], slow: noise[2].cumsum(1)}
    assert further_thinning(Parameters(draws, ["rho"]), 1, affordable) == wanted
    assert further_thinning(Parameters(draws, ["rho"]), 1, 1000) == 8


def test_any_row_on_which_chains_clearly_disagree_is_a_shortfall():
    names = "rho", "n_groups", "sigma", "df", "concentration"
    draws = dict(zip(names, np.random.default_rng(0).normal(size=(5, 4, 1000)), strict=True))
    draws["df"] = signal.lfilter([1], [1, -0.97], draws["df"])
    draws["concentration"][0] += 3
    assert ess_bulk(draws["df"]) < 100
    assert not shortfalls(Parameters(draws, ["rho"]))

    def warning():
        missed = shortfalls(Parameters(draws, ["rho"]))
        return " ".join(convergence_warnings(missed, overflowed=False))

    draws["sigma"][0] += 3
    assert "disagree (R-hat: sigma 1.4" in warning()
    assert "terms have converged" in warning()
    draws["rho"][0] += 3
    assert "have converged" not in warning()
