import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax import studies
from bgre_jax._runtime import programs as cores
from bgre_jax.partitions.process import WeightsInfo
from bgre_jax.studies.simulation import bayesian as devices
from bgre_jax.studies.simulation.bayesian import Bayesian, RunLength
from bgre_jax.studies.simulation.replicates import Source

pytestmark = pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")

TINY = studies.design("dgp2", n_units=12, n_periods=5, n_groups=2)
SHORT = {"draws": 20, "warmup": 10}
QUICKLY = {"xla_backend_optimization_level": 0}


def with_regressor(key):
    groups = np.arange(30) % 3
    x, errors = jax.random.normal(key, (2, 30, 8))
    y = 2.0 * groups[:, None] + 1.5 * x + errors
    for period in range(1, 8):
        y = y.at[:, period].add(0.5 * y[:, period - 1])
    return bg.Simulation(y, x, groups, 2.0 * groups, rho=0.5, slopes=1.5)


@pytest.mark.slow
def test_a_traced_replication_gives_what_the_driver_gives():
    effort = RunLength(draws=150, warmup=40, thin=2)
    estimator = Bayesian(bg.CATALOGUE["ti-hetero"], bg.Prior(), effort, accuracy=True)
    panels = [Source("mine", with_regressor).draw(0, index) for index in range(2)]
    for found, expected in zip(estimator.run_traced(panels), estimator.run(panels), strict=True):
        assert found.metrics == pytest.approx(expected.metrics, abs=1e-7)
        for ours, theirs in zip(found.estimate, expected.estimate, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.slow
def test_a_replication_shards_and_computes_in_float64_whatever_the_callers_settings():
    panel = studies.design("dgp1", n_units=40).draw(np.random.default_rng(0))
    # In float32 this level would leave nothing of the noise.
    far = bg.Simulation(panel.y + 1e9, rho=0.7)
    replication = studies.replicate(lambda _: far, "pooled", chains=1, draws=400, warmup=10)
    mesh, share = jax.sharding.Mesh(jax.devices()[:1], "r"), jax.sharding.PartitionSpec("r")
    sharded = jax.shard_map(jax.vmap(replication), mesh=mesh, in_specs=share, out_specs=share)
    keys = jax.random.split(jax.random.key(0))[np.array([0, 1, 0])]
    found = jax.jit(sharded, compiler_options=QUICKLY)(keys)

    slope, intercept = np.polyfit(panel.y[:, :-2].ravel(), panel.y[:, 1:-1].ravel(), 1)
    errors = intercept + slope * panel.y[:, -2] - panel.y[:, -1]
    np.testing.assert_allclose(found["rho_bias"], slope - 0.7, atol=0.003)
    np.testing.assert_allclose(found["rmsfe"], np.sqrt((errors**2).mean()), rtol=0.01)
    assert found["crps"][0] == found["crps"][2] != found["crps"][1]
    assert found["crps"].dtype == np.float32
    assert not found["failed"].any()


@pytest.mark.slow
def test_a_replication_lowers_for_cuda_and_calls_neither_the_host_nor_a_barrier():
    replications = jax.jit(jax.vmap(studies.replicate(TINY, "tv-hetero", **SHORT)))
    keys = jax.random.split(jax.random.key(0), 1000)
    text = jax.export.export(replications, platforms=["cuda"])(keys).mlir_module()
    assert {name[:2] for name in re.findall(r"custom_call @(\w+)", text)} == {"cu"}
    assert "optimization_barrier" not in text


@pytest.fixture
def calls(monkeypatch):
    """The panels and the capacity of each call of the study's program."""
    fit, seen = devices._fit, []

    def watched(cases, *, fitter, **options):
        results = fit(cases, fitter=fitter, **options)
        seen.append((cases.panel.y, fitter.capacity, np.asarray(results[2])))
        return results

    monkeypatch.setattr(devices, "_fit", watched)
    return seen


@pytest.mark.slow
def test_a_gpus_batch_of_a_thousand_gives_the_rows_of_a_cpu(monkeypatch, calls):
    options = {"designs": {"tiny": TINY}, "models": ["ti-homo"], "average": False, **SHORT}
    options["prior"] = bg.Prior(concentration=0.1)
    monkeypatch.setattr(cores, "_own_bytes", lambda _: 16 * 2**30)
    rows = bg.study(**options, reps=1000)
    assert [len(panels) for panels, _, _ in calls] == [1024]
    assert rows["crps"].notna().sum() == 1000
    monkeypatch.undo()
    pd.testing.assert_frame_equal(rows.head(10), bg.study(**options, reps=10), rtol=1e-6, atol=1e-7)


def test_a_gpu_reruns_at_one_width_however_many_overflow(monkeypatch):
    def fit(cases, *, fitter, **_):
        shapes.add((width := len(cases.keys), fitter.capacity))
        overflow = (np.arange(width) < n_overflowed) & (fitter.capacity == 16)
        return None, None, overflow, np.ones(width, bool)

    monkeypatch.setattr(cores, "_own_bytes", lambda _: 16 * 2**30)
    monkeypatch.setattr(devices, "_fit", fit)
    estimator = Bayesian(bg.CATALOGUE["ti-hetero"], bg.Prior())
    panel, shapes = Source("mine", with_regressor).draw(0, 0), set()
    fitter, case = estimator.fitter(panel, 16), estimator.case(panel)
    for n_overflowed in (1, 40, 300):  # noqa: B007 (`fit` reads it)
        results = devices.run_batch(fitter, [case] * 512, 512, grouped=False)
        assert all(isinstance(one, devices.Finished) for one in results)
    assert shapes == {(512, 16), (256, 64)}


@pytest.mark.slow
def test_only_replications_that_overflow_are_run_again_and_keep_their_keys(monkeypatch, calls):
    def crowded_if_rising(blocks):
        def mark(key, state, target):
            is_high = target.data.sketch.mean[0, 0] > target.data.sketch.mean[0, 1]
            return state, WeightsInfo(is_high & (len(state.sizes) < 2))

        return blocks | {"mark": mark}

    def study():
        options = {"models": ["pooled"], "sweep": crowded_if_rising, "average": False, **SHORT}
        return bg.study(designs={"tiny": TINY}, reps=20, **options)

    rows = study()
    first = [panels[lacks] for panels, capacity, lacks in calls if capacity == 1]
    again = [panels for panels, capacity, _ in calls if capacity == 2]
    assert 0 < len(np.concatenate(first)) < 20
    assert sorted(np.concatenate(first).tolist()) == sorted(np.concatenate(again).tolist())
    assert rows["crps"].notna().all()


@pytest.mark.parametrize(
    ("design", "model", "message"),
    [
        ("dgp9", "pooled", "dgp9"),
        ("dgp1", "auto", "several members.*bg.study"),
        ("dgp1", bg.Model(errors="student"), "not normal.*bg.study"),
        ("dgp1", bg.Model(groups="kmeans"), "kmeans.*bg.study"),
        (lambda key: bg.Simulation(np.array(TINY(key).y)), "pooled", "cannot trace"),
        (lambda _: bg.Simulation(np.where(np.eye(4), np.nan, 1.0)), "pooled", "missing"),
        (lambda key: jnp.zeros((4, 4)), "pooled", "Return bg.Simulation"),
    ],
)
def test_what_cannot_be_traced_is_refused(design, model, message):
    with pytest.raises(bg.InputError, match=message):
        studies.replicate(design, model)
