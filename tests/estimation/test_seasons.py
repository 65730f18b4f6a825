"""A model that ignores a clear season says so."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.estimation.notes import season_notes
from tests.families.smoothing.panels import fit, long, settled

QUARTERS = pd.period_range("2011Q3", periods=15, freq="Q")
SEASONAL = long(settled() + 3 * (QUARTERS.quarter == 4), QUARTERS)


def test_a_named_model_says_that_it_ignores_a_season_only_where_there_is_one():
    notes = fit(SEASONAL, model="ti-hetero").notes
    assert any("clear season of 4 periods" in note and "season=True" in note for note in notes)
    assert "season" not in " ".join(fit(long(settled(), QUARTERS), model="ti-hetero").notes)
    assert "ignore" not in " ".join(fit(SEASONAL, model="auto").notes)


def test_a_season_or_enough_lags_in_the_model_need_no_note():
    estimate = fit(SEASONAL, model="ti-hetero").estimate
    for change in {"season": True}, {"lags": 4}:
        other = dataclasses.replace(estimate, model=estimate.model.replace(**change))
        assert season_notes([other]) == []


@pytest.mark.slow
def test_calendar_terms_follow_the_season_with_no_future_table():
    result = fit(SEASONAL, "y ~ C(quarter)", bg.CATALOGUE["ti-hetero"].replace(lags=0))
    assert "ignore" not in " ".join(result.notes)
    means = result.forecast(4).to_frame().groupby("time")["mean"].mean()
    np.testing.assert_allclose(means, 12 + 3 * (means.index.quarter == 4), atol=0.25)
