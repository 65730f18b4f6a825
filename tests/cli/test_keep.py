"""A command prints and writes only the columns that it was told to."""

import pytest

from tests.estimation.private_columns import columns_in, private


@pytest.mark.parametrize("command", ["fit", "groups", "profiles", "forecast", "forecast --total"])
@pytest.mark.parametrize("keep", [[], ["diagnosis"]], ids=str)
def test_a_command_writes_only_the_kept_columns(bgre, keys, quick, command, keep):
    private().to_csv("firms.csv", index=False)
    outputs = [
        "--out",
        "table.xlsx",
        "--save",
        "fit.nc",
        "--report",
        "report.html",
        "--model",
        "ti-hetero",
    ]
    flags = [*keys, *quick, *outputs, *(f"--keep={name}" for name in keep)]
    result = bgre(*command.split(), "firms.csv", *flags)
    assert result.status == 0, result.err
    assert columns_in("fit.nc") == columns_in("report.html") == set(keep)
    has_labels = command in ("groups", "profiles", "forecast")
    assert columns_in("table.xlsx") == set(keep * has_labels)
    assert not columns_in(result.err.encode())


def test_a_command_drops_what_it_does_not_name_and_tells_how_to_keep_it(bgre, keys, quick):
    table = private()
    table.loc[table["firm"] == "firm 01", "diagnosis"] = "Asthma"
    table.to_csv("firms.csv", index=False)
    flags = [*keys, *quick, "--model", "ti-hetero", "--keep", "diagnosis"]
    assert "without --save or --report" in bgre("fit", "firms.csv", *flags).refusal()
    assert "'Asthma'" in bgre("fit", "firms.csv", *flags, "--save", "fit.nc").err
    assert bgre("report", "fit.nc", "--save", "again.nc").status == 0
    assert not columns_in("report.html") | columns_in("again.nc")
    assert bgre("report", "fit.nc", "--keep", "diagnosis").status == 0
    assert columns_in("report.html") == {"diagnosis"}
    assert "save with --keep 'sector'" in bgre("report", "fit.nc", "--total-by", "sector").refusal()
