import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.models import numpyro_model, prepare
from bgre_jax.models.grouping import Links, colouring, link_arrays
from tests.estimation.small_fits import FORMULA, firms, quiet_fit


def table(*rows):
    rows = [(f"firm {one:02}", f"firm {other:02}", chance) for one, other, chance in rows]
    return pd.DataFrame(rows, columns=["first", "second", "probability"])


def ties_of(links, data=None, **options):
    model, data = bg.Model(links=links, **options), firms() if data is None else data
    return prepare(FORMULA, data, unit="firm", time="year", model=model).target.prior.dependence


def assert_same(dependence, expected):
    for ours, theirs in zip(dependence, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_hard_links_overrule_the_data_in_every_draw_and_survive_saving(tmp_path):
    """Even firms are one group, and odd firms another."""
    links = table((0, 1, 1), (1, 3, 1), (4, 6, 0), (6, 8, 0), (4, 8, 0), (10, 11, 0.6))
    fit = quiet_fit(FORMULA, firms(), model=bg.Model(links=links), warmup=0)
    together = fit.similarity().to_numpy()
    assert together[0, 3] == 1
    assert together[4, 6] == together[6, 8] == together[4, 8] == 0
    assert together[10, 11] < 0.1
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.forecast().to_frame(), fit.forecast().to_frame())
    loaded.report(tmp_path / "report.html")
    assert "table of 6 pairs" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("x64")
def test_a_column_has_the_odds_of_all_its_pairs():
    pairs = [(one, other, 0.7) for one in range(24) for other in range(one % 2, one, 2)]
    listed, column = ties_of(table(*pairs)), ties_of(bg.Column("sector"), link_probability=0.7)
    for labels in np.random.default_rng(0).integers(3, size=(4, len(column.linked_sets))):
        expected = np.log(7 / 3) * sum(labels[one] == labels[other] for one, other, _ in pairs)
        assert listed.log_factor(labels, 3) == pytest.approx(expected)
        assert column.log_factor(labels, 3) == pytest.approx(expected)
    assert 11 * ties_of(bg.Column("sector")).log_odds[0] == pytest.approx(2)
    sure = ties_of(bg.Column("sector"), link_probability=1)
    np.testing.assert_array_equal(sure.representatives[:24], np.arange(24) % 2)


def test_a_file_as_people_type_it_gives_the_clean_table(tmp_path):
    (path := tmp_path / "links.csv").write_text(
        "First;SECOND;Probability\nfirm 01;firm 00;0,8\n\nfirm 02;firm 05;0,25\n"
        "firm 00;firm 01;0,8\nfirm 07;firm 07;1\nfirm 03;gone;0,9\n"
    )
    assert_same(ties_of(path), ties_of(table((0, 1, 0.8), (2, 5, 0.25))))
    bare = table((0, 1, 0.8)).drop(columns="probability")
    assert_same(ties_of(bare, link_probability=0.8), ties_of(table((0, 1, 0.8))))


def test_units_of_two_columns_are_linked_by_both():
    links = pd.DataFrame(
        [("firm 00", "retail", "firm 05", "steel", 1.0)],
        columns=["first_firm", "first_sector", "second_firm", "second_sector", "probability"],
    )
    setup = prepare(
        FORMULA, firms(), unit=["firm", "sector"], time="year", model=bg.Model(links=links)
    )
    assert setup.target.prior.dependence.representatives[5] == 0


def test_hard_links_hold_through_a_unit_that_is_not_fitted():
    data = firms().query("firm != 'firm 01' or year == 2011")
    dependence = ties_of(table((0, 1, 1), (1, 4, 1), (1, 6, 0)), data)
    assert dependence.representatives[3] == 0
    assert sorted(dependence.apart[[0, 5]]) == [0, 1]


@pytest.mark.parametrize("shape", ["sparse", "star", "clique among many"])
def test_no_round_holds_a_linked_pair_and_the_rounds_grow_with_the_links(shape):
    rng, size = np.random.default_rng(0), 3000
    first, second = {
        "sparse": rng.integers(size, size=(2, 2 * size)),
        "star": (np.zeros(size, int), np.arange(size)),
        "clique among many": np.hstack([np.triu_indices(60, 1), np.arange(size).reshape(2, -1)]),
    }[shape]
    first, second = first[first != second], second[first != second]
    dependence = link_arrays(Links(first, second, np.ones(len(first))), np.arange(size), size, size)
    rounds = np.full(size + 1, -1)
    rounds[dependence.nodes] = np.arange(len(dependence.nodes))[:, None]
    assert (rounds[first] != rounds[second]).all()
    assert dependence.log_odds.sum() == 2 * len(first)
    assert dependence.nodes.size + dependence.others.size < 8 * (size + 2 * len(first))


def test_two_colours_are_found_where_two_will_do():
    first, second = np.random.default_rng(0).integers(50, size=(2, 150))
    assert colouring(100, 2 * first, 2 * second + 1).max() == 1


@pytest.mark.parametrize(
    ("links", "options", "message"),
    [
        (
            table((0, 1, 1), (1, 2, 1), (2, 0, 0), (5, 6, 1)),
            {},
            r"\('firm 00', 'firm 02'\) may not share a group, but \('firm 00', 'firm 01'\), "
            r"\('firm 01', 'firm 02'\) must",
        ),
        (table((3, 3, 0)), {}, "that is one unit"),
        (table((0, 1, 1), (1, 0, 0)), {}, r"different probabilities for \('firm 00', 'firm 01'\)"),
        (table((0, 1, 0), (1, 2, 0), (0, 2, 0)), {"groups": 2}, "no way to keep apart"),
        (table((0, 1, 80)), {}, "Write 0.8 for 80%"),
        (table((0, 1, np.nan)), {}, "needs a probability"),
        (table((0, 1, 0.5)).assign(second=None), {}, "one unit only"),
        (table((50, 51, 0.5)), {}, "join no two units"),
        (table(), {}, "join no two units"),
        (table((0, 1, 1)).drop(columns="probability"), {}, "no column 'probability'"),
        (table((0, 1, 1)).rename(columns={"first": "a"}), {}, "no column 'first'"),
        (table((0, 1, 1)), {"link_probability": 0.7}, "own probabilities"),
        (table((0, 1, 1)), {"groups": "none"}, "groups that are learned"),
        (bg.Column("firm"), {}, "links none"),
        (bg.Column("sector"), {"link_probability": 0.2}, "0.5 or more"),
        (bg.Column("sector"), {"link_probability": 2}, "from 0 to 1"),
        (None, {"link_probability": 0.7}, "Give links too"),
        ([(0, 1, 0.5)], {}, "must be a pandas DataFrame"),
    ],
)
def test_bad_links_are_refused_with_their_cause(links, options, message):
    with pytest.raises(bg.InputError, match=message):
        ties_of(links, **options)


def test_a_model_that_sums_out_linked_labels_is_refused():
    model = bg.Model(links=bg.Column("sector"))
    with pytest.raises(bg.InputError, match="one label depends on another"):
        numpyro_model(prepare(FORMULA, firms(), unit="firm", time="year", model=model)).start()


def test_links_that_draw_all_units_together_are_noted():
    """As many links as in the first test, so that the program is the same."""
    data = firms().assign(invest=np.random.default_rng(0).normal(size=24 * 9))
    links = table((0, 1, 0.99), (2, 3, 0.99), (4, 6, 0.99), (6, 8, 0.99), (4, 8, 0.99))
    fit = quiet_fit(FORMULA, data, model=bg.Model(links=links), warmup=0)
    assert any("up to 23 in log odds" in note for note in fit.notes)
