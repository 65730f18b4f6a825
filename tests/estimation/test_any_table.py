"""Whatever the table, a fit gives finite forecasts or an `InputError`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bgre_jax as bg

NUMBERS = st.one_of(
    st.floats(-5, 5),
    st.floats(0.1, 5),
    st.sampled_from([0.0, 1.0, 1.0, np.nan]),
)
FORMULAS = ["y", "y ~ lag(x)", "log(y) ~ lag(x)", "y ~ lag(y)", "y ~ lag(1 / x)", "y ~ x"]


@st.composite
def tables(draw):
    """A few units and periods, with gaps, repeats, outliers and any units of measure."""
    index = pd.MultiIndex.from_product(
        [range(draw(st.integers(1, 6))), range(draw(st.integers(1, 4)))]
    )
    columns = {}
    for name in "yx":
        values = np.array(draw(st.lists(NUMBERS, min_size=len(index), max_size=len(index))))
        values[draw(st.integers(0, len(index) - 1))] *= draw(st.sampled_from([1, 1, 1e6, 1e14]))
        factor = draw(st.sampled_from([1, 1, 1e-140, 1e-9, 1e12, 1e130]))
        columns[name] = (values + draw(st.sampled_from([0, 6, 1e9]))) * factor
    return pd.DataFrame(columns, index)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "prior"), [("ti-hetero", "default"), ("pooled", "paper")])
@pytest.mark.exhaustive_cases("ti-hetero-default")
def test_any_table_gives_finite_forecasts_or_an_input_error(model, prior):
    made = []

    @settings(
        max_examples=400, derandomize=True, deadline=None, suppress_health_check=[*HealthCheck]
    )
    @given(tables(), st.sampled_from(FORMULAS))
    def check(table, formula):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fit = bg.fit(
                    formula, table, model=model, prior=prior, chains=1, draws=20, warmup=20
                )
                frame = fit.forecast().to_frame()
        except bg.InputError:
            return
        assert np.isfinite(frame[["mean", "median", "sd", "lower", "upper"]]).all().all()
        assert (frame["lower"] <= frame["upper"]).all()
        made.append(formula)

    check()
    assert len(made) > 50
