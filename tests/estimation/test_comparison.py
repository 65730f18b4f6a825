import html

import pytest

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, firms

KEYS = {"unit": "firm", "time": "year"}


@pytest.fixture(scope="module")
def results():
    return [bg.gmm("invest", firms(), **KEYS), bg.gmm(FORMULA, firms(), **KEYS, steps=2, max_lag=2)]


def test_each_result_has_its_own_numbers_and_blanks_for_terms_it_lacks(results):
    cells = bg.table(results, decimals=4).to_frame()
    one, two = (result.summary() for result in results)
    assert list(cells) == ["(1) gmm", "(2) gmm, two steps"]
    assert cells.iloc[:4].to_numpy().tolist() == [
        [f"{one['estimate'].iloc[0]:.4f}", f"{two['estimate'].iloc[0]:.4f}"],
        [f"({one['se'].iloc[0]:.4f})", f"({two['se_windmeijer'].iloc[0]:.4f})"],
        ["", f"{two['estimate'].iloc[1]:.4f}"],
        ["", f"({two['se_windmeijer'].iloc[1]:.4f})"],
    ]
    assert list(cells.loc["instruments"]) == [str(result.n_instruments) for result in results]
    assert list(bg.table(results, terms="lag(value)").to_frame().index[:3]) == [
        "lag(value)",
        "",
        "outcome",
    ]


@pytest.mark.parametrize("factor", [1e-14, 1e-4, 1, 1e5, 1e14])
def test_a_coefficient_of_any_size_keeps_its_digits(factor):
    result = bg.gmm(FORMULA, firms().assign(value=lambda d: d["value"] * factor), **KEYS)
    value, error = bg.table(result, terms=["lag(value)"]).to_frame().iloc[:2, 0]
    expected = result.summary().loc["lag(value)"]
    assert float(value) == pytest.approx(expected["estimate"], rel=0.01, abs=0)
    assert float(error.strip("()")) == pytest.approx(expected["se"], rel=0.05, abs=0)


def test_users_text_stays_text_in_every_form(results):
    name = "a|b_ & <i>50%\n\\input{x}\x1b"
    table = bg.table({name: results[0], "日本": results[1]})
    header = table.to_markdown().splitlines()[0]
    assert header.count("|") == 4
    assert "<i>" not in header
    assert html.unescape(header) == "|  | a|b_ & <i>50%\\n\\input{x}\\x1b | 日本 |"
    latex = table.to_latex().splitlines()
    assert latex[0] == r"\begin{tabular}{lrr}"
    assert latex[2].startswith(
        r" & a\textbar{}b\_ \& \textless{}i\textgreater{}50\%\textbackslash{}n"
    )
    assert "<i>" not in table._repr_html_()
    top, rule, *_ = str(table).splitlines()
    assert "\x1b" not in top
    assert len(top) + 2 == len(rule)  # Each of the two characters is two cells wide.


def test_refusals(results):
    for wrong in ([], {}, "fit.nc", [results[0], results[0].summary()], results[0].summary()):
        with pytest.raises(bg.InputError, match="list or a dict of results"):
            bg.table(wrong)
    with pytest.raises(bg.InputError, match=r"No result has 'value'\. Choose from 'rho'"):
        bg.table(results, terms=["value"])
    with pytest.raises(bg.InputError, match="decimals must be"):
        bg.table(results, decimals=-1)
