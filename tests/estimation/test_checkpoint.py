import contextlib
import itertools

import jax
import numpy as np
import pytest

import bgre_jax as bg
from bgre_jax.estimation import sampling
from bgre_jax.estimation.storage import checkpoint
from bgre_jax.models import Pool
from bgre_jax.samplers import driver
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit

POOL = Pool.of({name: bg.CATALOGUE[name] for name in ("ti-hetero", "pooled")})


class PowerCut(BaseException):
    """A stop that gives no chance to write."""


@pytest.fixture
def rounds(monkeypatch):
    """Makes rounds short and lists them. A fit raises `error` after round `stop`."""

    class Rounds(list):
        stop, error = None, KeyboardInterrupt

    seen = Rounds()

    @contextlib.contextmanager
    def bar(name, *_, **__):
        def show(run):
            seen.append((name, run.stage, run.done))
            if len(seen) == seen.stop:
                raise seen.error

        yield show

    monkeypatch.setattr(sampling, "progress_bar", bar)
    monkeypatch.setattr(driver.Costs, "sweep_seconds", lambda *_: driver._ROUND_SECONDS / 20)
    return seen


def assert_same_draws(first, second):
    for ours, theirs in zip(first.estimates.values(), second.estimates.values(), strict=True):
        jax.tree.map(np.testing.assert_array_equal, ours.posterior.draws, theirs.posterior.draws)


@pytest.mark.parametrize("error", [KeyboardInterrupt, PowerCut])
def test_a_pool_resumes_to_the_same_draws_and_repeats_no_work(tmp_path, monkeypatch, rounds, error):
    whole, every_round = quiet_fit(FORMULA, firms(), model=POOL), list(rounds)
    rounds.clear()
    if error is PowerCut:
        monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
        monkeypatch.setattr(checkpoint, "_WRITING_SHARE", np.inf)
    for stop in itertools.count(1, 3):
        rounds.stop, rounds.error = stop, error
        with contextlib.suppress(error):
            resumed = quiet_fit(FORMULA, firms(), model=POOL, checkpoint=tmp_path / "progress.nc")
            break
    assert stop > 12
    assert rounds == every_round
    assert_same_draws(resumed, whole)
    assert [path.name for path in tmp_path.iterdir()] == ["progress.nc"]


def test_a_run_that_draws_anew_resumes(tmp_path, monkeypatch, rounds):
    monkeypatch.setattr(sampling, "further_thinning", lambda _, thin, __: 2 if thin == 1 else None)
    options = {"model": "ti-hetero", "checkpoint": tmp_path / "progress.nc"}
    whole = quiet_fit(FORMULA, firms(), model="ti-hetero")
    rounds.stop = 2 * len(rounds) - 2
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(FORMULA, firms(), **options)
    assert rounds[-1][1] == 3
    assert_same_draws(quiet_fit(FORMULA, firms(), **options), whole)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "progress.nc"
    quiet_fit(FORMULA, firms(), model="pooled", checkpoint=path)
    return path


def test_a_finished_fit_is_not_sampled_again(finished, rounds, monkeypatch):
    fit = quiet_fit(FORMULA, firms().iloc[::-1], model="pooled", checkpoint=finished)
    assert not rounds
    monkeypatch.undo()  # Sweeps that seem slow are compiled another way, which rounds differently.
    assert_same_draws(fit, quiet_fit(FORMULA, firms(), model="pooled"))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"data": firms().iloc[1:]}, "the data or formula"),
        ({"formula": "invest"}, "the data or formula"),
        ({"model": "ti-hetero"}, "the model"),
        ({"prior": bg.Prior(rho=(0, 1))}, "the prior"),
        ({"sweep": lambda blocks: blocks}, "the sweep"),
        *[({name: 3}, name) for name in ("chains", "draws", "warmup", "thin", "seed")],
    ],
)
def test_the_file_of_another_fit_is_refused_and_kept(finished, change, named):
    before, call = finished.read_bytes(), {"formula": FORMULA, "data": firms(), "model": "pooled"}
    with pytest.raises(bg.InputError, match=rf"differs in {named}\."):
        quiet_fit(**call | change, checkpoint=finished)
    assert finished.read_bytes() == before


def test_other_files_and_unwritable_paths_are_refused_before_sampling(tmp_path, finished, rounds):
    (tmp_path / "data.csv").write_text("firm,year\n")
    (tmp_path / "cut.nc").write_bytes(finished.read_bytes()[:5000])
    fit_firms("pooled").save(tmp_path / "fit.nc")
    rounds.clear()
    causes = {
        "data.csv": "not a saved checkpoint",
        "cut.nc": "truncated",
        "fit.nc": "holds a fit",
        "absent/progress.nc": "Cannot write",
    }
    for name, cause in causes.items():
        with pytest.raises(bg.InputError, match=cause):
            quiet_fit(FORMULA, firms(), model="pooled", checkpoint=tmp_path / name)
    assert not rounds
    assert (tmp_path / "data.csv").read_text() == "firm,year\n"
