"""Properties that hold for generated tables, files and formulas."""

import contextlib
import datetime as dt

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bgre_jax import InputError, read_panel
from bgre_jax.panel import Panel, future_frame
from bgre_jax.panel.forecast_inputs import look_ahead
from bgre_jax.panel.sample import select_sample
from tests.panel.tables import build, clean, saved

seeded = settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

IDS = st.sampled_from(
    ["007", "7", "NA", "a,b", 'say "x"', "é;|", "1E5", "x y", "#1", "Total", "--"]
)
NUMBERS = st.floats(-1e9, 1e9, allow_subnormal=False) | st.just(np.nan)
SPELLINGS = [
    lambda period: str(period),
    lambda period: f"Q{period.quarter} {period.year}",
    lambda period: period.year + (period.quarter - 1) / 4,
    lambda period: period.strftime("%Y-%m"),
    lambda period: period.start_time,
    lambda period: period.end_time.strftime("%d/%m/%Y"),
    lambda period: int(period.end_time.strftime("%Y%m%d")),
    lambda period: period,
]


@st.composite
def panels(draw):
    """A complete first unit, and others with gaps and missing values."""
    periods = pd.period_range("1999Q3", periods=6, freq="Q")
    cells = draw(st.sets(st.tuples(IDS, st.sampled_from(list(periods))), max_size=15))
    rows = [("first", period, k + 0.5, k / 8) for k, period in enumerate(periods)]
    rows += [(*cell, draw(NUMBERS), draw(NUMBERS)) for cell in sorted(cells)]
    return pd.DataFrame(rows, columns=["firm", "year", "y", "x"])


def assert_same(one, other):
    assert one.units.tolist() == other.units.tolist()
    for name in ("steps", "y", "x"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    assert (one.terms, one.season_length) == (other.terms, other.season_length)


@seeded
@given(panels(), st.data(), st.sampled_from(SPELLINGS))
def test_order_and_spelling_change_nothing(frame, data, spelling):
    rows, columns = (data.draw(st.permutations(list(axis))) for axis in frame.axes)
    other = frame.assign(year=list(map(spelling, frame.year))).loc[rows, columns]
    formula = "y ~ lag(x) + scale(x) + C(firm)"
    assert_same(build(frame, formula), build(other, formula))


@seeded
@given(
    panels(),
    st.fixed_dictionaries(
        {
            "sep": st.sampled_from(",;\t|"),
            "decimal": st.sampled_from(".,"),
            "lineterminator": st.sampled_from(["\n", "\r\n", "\r"]),
            "na_rep": st.sampled_from(["", "NA", ".", "#N/A"]),
            "quoting": st.sampled_from([0, 1]),
            "index": st.booleans(),
        }
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_dialect_changes_nothing(tmp_path, frame, dialect, encoding):
    path = saved(tmp_path, frame.to_csv(**dialect).encode(encoding))
    assert_same(build(frame), build(path))


def use_fully(data, formula, **options):
    """Everything that a fit and a forecast ask of a table gives finite arrays, or a refusal."""
    with contextlib.suppress(InputError):
        read_panel(data, unit="firm", time="year", **options)
    with contextlib.suppress(InputError):
        panel = build(data, formula, **options)
        stored = panel.to_stored()
        future = future_frame(panel, 2)
        panel.outcomes(data, panel.steps)
        sample = select_sample(panel, lags=1)
        assert np.isfinite(panel.y[sample.rows]).all()
        assert np.isfinite(panel.x[sample.rows]).all()
        forecast_inputs = look_ahead(
            panel, lags=1, columns=sample.columns, horizon=1, future=future
        )
        assert np.isfinite(forecast_inputs.x).all()
    if "stored" in locals():
        assert_same(panel, Panel.from_stored(*stored))


CELLS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=6),
    st.dates(),
    st.datetimes(),
    st.decimals(),
    st.sampled_from(["2019Q1", "2019-W53", "1,234", "03/04/2019", 201903, 20190229, (1, 2), [1]]),
    st.sampled_from([pd.NaT, pd.NA, pd.Period("2019"), dt.timedelta(1), 1j, b"\xff", "0000-01"]),
)
COLUMNS = st.sampled_from(["firm", "year", "y", "x"])
FREQUENCIES = st.sampled_from([None, None, None, "Y", "Q", "M", "W", "D", "B", "2"])


@seeded
@given(st.lists(st.tuples(st.integers(0, 11), COLUMNS, CELLS), max_size=4))
def test_any_cells(changes):
    frame = clean().astype(object)
    for row, column, cell in changes:
        frame.at[row, column] = cell
    use_fully(frame, "y ~ lag(x)")


@seeded
@given(
    COLUMNS,
    st.sampled_from(CELLS.element_strategies).flatmap(
        lambda kind: st.lists(kind, min_size=4, max_size=4)
    ),
    FREQUENCIES,
)
def test_any_column(column, cells, freq):
    values = np.repeat(np.arange(3), 4) if column == "firm" else np.arange(12) % 4
    frame = clean(**{column: pd.Series([cells[k] for k in values], dtype=object)})
    with contextlib.suppress(OverflowError):
        frame = frame.infer_objects()
    use_fully(frame, "y ~ lag(x)", freq=freq)


@seeded
@given(
    st.lists(
        st.tuples(
            st.integers(0, 250),
            st.integers(0, 30),
            st.binary(max_size=2) | st.sampled_from([b",", b"\n", b'"', b";", b"2019"]),
        ),
        max_size=4,
    ),
    st.booleans(),
)
def test_any_damage_to_a_file(tmp_path, edits, wide):
    frame = clean().pivot(index="firm", columns="year", values="y") if wide else clean()
    content = frame.to_csv().encode()
    for at, cut, insert in edits:
        content = content[:at] + insert + content[at + cut :]
    use_fully(saved(tmp_path, content), "y")


TERMS = st.recursive(
    st.sampled_from(["x", "y", "s", "firm", "year", "`x`", "1", "0", "2", "1e308", "'a'", "None"]),
    lambda term: st.one_of(
        st.builds(
            "{}({})".format,
            st.sampled_from(["log", "lag", "C", "I", "scale", "poly", "bs", "cr", "diff", "exp"]),
            term,
        ),
        st.builds(
            "{}({}, {})".format,
            st.sampled_from(["lag", "C", "poly", "bs", "cr", "clip"]),
            term,
            term,
        ),
        st.builds(
            "({} {} {})".format,
            term,
            st.sampled_from(["+", "-", "*", ":", "/", "**", "^", "==", ">", "%in%", "&"]),
            term,
        ),
    ),
    max_leaves=5,
)


@seeded
@given(st.just("y") | TERMS, TERMS | st.text("xy~+-*:/()[]{}`'\",.1 \n\\é", max_size=12))
def test_any_formula(left, right):
    use_fully(clean(s=list("aba") * 4), f"{left} ~ {right}")
