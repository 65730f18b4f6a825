import io
from typing import NamedTuple

import pandas as pd
import pytest

from bgre_jax.cli import main
from bgre_jax.estimation import sampling
from tests.estimation.small_fits import FORMULA, SAMPLING, firms, fit_firms


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def table(self, **options):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out), **options)

    def refusal(self):
        assert (self.status, self.out) == (2, "")
        (message,) = self.err.splitlines()
        assert message.startswith("Error: ")
        return message


@pytest.fixture
def bgre(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in a folder that holds firms.csv."""
    monkeypatch.chdir(tmp_path)
    firms().to_csv("firms.csv", index=False)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Result(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def keys():
    return ["--unit", "firm", "--time", "year", "--formula", FORMULA]


@pytest.fixture
def quick():
    return [f"--{name}={value}" for name, value in SAMPLING.items()]


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "fit.nc"
    fit_firms("ti-hetero").save(path, keep="sector")
    return path


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(sampling, "sample", lambda *_, **__: pytest.fail("sampling began"))
