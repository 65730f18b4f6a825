import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.models import Pool
from bgre_jax.models.prior import as_prior


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"unit_effects": "flat", "initial": True}, "initial"),
        ({"unit_effects": "flat", "variance": "common"}, "flat"),
        ({"period_effects": "ar1", "effects": "varying"}, "period_effects"),
        ({"period_effects": "ar1", "effects": "random-walk"}, "period_effects"),
        ({"sampler": "ordered", "groups": 3}, "ordered"),
        ({"sampler": "ordered", "membership": bg.Column("a")}, "ordered"),
        ({"groups": "kmeans", "membership": bg.Column("a")}, "membership"),
        ({"lags": 0, "history": True}, "history"),
        ({"lags": 0, "ar": "group"}, "ar='group'"),
        ({"lags": -1}, "lags"),
        ({"lags": True}, "lags"),
        ({"lags": 2001}, "2,000"),
        ({"groups": 0}, "groups"),
        ({"groups": 2.5}, "groups"),
        ({"season": 1}, "season"),
        ({"history": "yes"}, "history"),
        ({"errors": "studnet"}, "Did you mean 'student'"),
        ({"membership": [1, 2]}, "membership"),
        ({"varience": "unit"}, "Did you mean 'variance'"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused_by_name(options, named):
    with pytest.raises(bg.InputError, match=named):
        bg.Model().replace(**options)


def test_a_model_is_an_immutable_value():
    known = pd.Series([1, 2], ["a", "b"])
    model = bg.Model(groups=known)
    assert model == bg.Model(groups=known.copy()) != bg.Model()
    known["a"] = 2
    assert model.groups["a"] == 1
    assert len({bg.Model(), bg.CATALOGUE["ti-hetero"], bg.Model(lags=np.int64(1))}) == 1
    with pytest.raises(AttributeError):
        model.lags = 2


def test_an_option_on_auto_reaches_every_member_that_has_it_or_is_refused():
    members = dict(bg.CATALOGUE["auto"].replace(lags=2).members)
    assert next(iter(members)) == "ti-hetero"
    assert {model.lags for model in members.values()} == {2}
    members = dict(bg.CATALOGUE["auto"].replace(effects="varying").members)
    assert members == {
        "ti-hetero": bg.Model(effects="varying"),
        "smoothing": bg.CATALOGUE["smoothing"],
    }
    with pytest.raises(bg.InputError, match=r"ti-hetero.*period_effects"):
        bg.CATALOGUE["auto"].replace(effects="varying", period_effects="ar1")


def test_the_catalogue_imports_without_jax_or_pandas():
    code = "import sys, bgre_jax; bgre_jax.CATALOGUE; assert not {'jax', 'pandas'} & {*sys.modules}"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_prior_is_the_same_from_numpyro_pairs_or_a_file(tmp_path):
    path = tmp_path / "prior.toml"
    path.write_text('base = "paper"\nrho = [0.5, 0.25]\nvariance = [3, 2]\nconcentration = [2, 4]')
    pairs = bg.Prior("paper", rho=(0.5, 0.25), variance=(3, 2), concentration=(2, 4))
    assert as_prior(str(path)) == pairs
    assert pairs == bg.Prior(
        "paper",
        rho=dist.Normal(0.5, 0.25),
        variance=dist.InverseGamma(3.0, 2.0),
        concentration=dist.Gamma(2.0, 4.0),
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"base": "flat"},
        {"rho": (0, 0)},
        {"rho": 0.5},
        {"rho": (np.nan, 1)},
        {"slopes": ("0", 1)},
        {"variance": dist.Gamma(1.0, 1.0)},
        {"concentration": -1},
        {"concentration": 1, "expected_groups": 3},
        {"expected_groups": 0.5},
        {"variance_floor": -1},
    ],
)
def test_a_wrong_prior_is_refused(fields):
    with pytest.raises(bg.InputError, match=next(iter(fields))):
        bg.Prior(**fields)


@pytest.mark.parametrize("weights", [[1], [2, -1], [0, 0], [1, float("nan")]])
def test_a_pool_with_wrong_weights_is_refused_when_it_is_made(weights):
    with pytest.raises(bg.InputError, match="a weight for each"):
        Pool.of({"a": bg.Model(), "b": bg.Model(lags=2)}, weights)
