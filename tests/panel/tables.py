"""Small made-up panels, and the three results that reading can have."""

import numpy as np
import pandas as pd
import pytest

from bgre_jax import InputError
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.table import ReadOptions

FIRMS = ["Acme", "Côte d'Ivoire", "NA"]
YEARS = [2016, 2017, 2018, 2019]
Y = np.array([[1.5, 2.25, 3.0, 2.5], [10.5, 12.0, 11.25, 13.5], [-4.0, 0.5, 1234.5, 7.75]])
X = np.array([[0.5, 0.1, 0.7, 0.2], [0.9, 0.3, 0.4, 0.8], [0.6, 1.1, 1.3, 1.2]])


def clean(**columns):
    keys = {"firm": np.repeat(FIRMS, 4), "year": np.tile(YEARS, 3)}
    return pd.DataFrame(keys | {"y": Y.ravel(), "x": X.ravel()} | columns)


def build(data, formula="y ~ x", unit="firm", time="year", keep=(), **options):
    options = ReadOptions(**options)
    return build_panel(formula, data, unit=unit, time=time, options=options, keep=keep)


def on_periods(periods, **options):
    """Two firms, in each of these periods."""
    column = pd.Series(periods)
    frame = pd.DataFrame({"year": pd.concat([column, column], ignore_index=True)})
    frame = frame.assign(firm=np.repeat(["a", "b"], len(column)), y=np.arange(len(frame)) ** 1.5)
    return build(frame, "y", **options)


def assert_clean(panel, *notes):
    """Assert that the panel equals that of `clean`, and has one note for each of these phrases."""
    assert panel.units.tolist() == FIRMS
    assert panel.periods(panel.steps).tolist() == YEARS
    np.testing.assert_array_equal(panel.y, Y)
    if panel.terms:
        np.testing.assert_allclose(panel.x[..., 0], X, rtol=1e-7)
    assert len(panel.notes) == len(notes), panel.notes
    for phrase in notes:
        assert any(phrase in note for note in panel.notes), panel.notes


def refused(*phrases):
    return pytest.raises(InputError, check=lambda error: all(p in str(error) for p in phrases))


def saved(folder, content, name="panel.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
