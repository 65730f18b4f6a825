import re
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.cli.demo import new_folder

posix = pytest.mark.skipif(sys.platform == "win32", reason="deletes the working folder")


def numbers(text, label):
    """The numbers of the table rows that start with a label."""
    rows = re.findall(rf"^  (?:{label}) +([\d. ]+)$", text, re.MULTILINE)
    return np.array([row.split() for row in rows], float)


@pytest.fixture
def nowhere_to_write(tmp_path, monkeypatch):
    """A deleted working folder, since permissions do not stop root."""
    (tmp_path / "gone").mkdir()
    monkeypatch.chdir(tmp_path / "gone")
    (tmp_path / "gone").rmdir()


@pytest.mark.slow
def test_the_demo_forecasts_backtests_reports_and_finds_groups(bgre):
    result = bgre("demo")
    assert (result.status, result.err) == (0, "")
    report = Path("bgre-demo", "report.html").resolve()
    assert max(map(len, result.out.replace(str(report), "").splitlines())) < 80
    _, forecast, backtest, written, groups = re.split(r"^\d\. .*\n-+$", result.out, flags=re.M)

    assert "Bureau of Labor Statistics" in forecast
    months = numbers(forecast, r"201\d-\d\d")
    total, lower, upper = months[:, 3:].T
    np.testing.assert_allclose(months[:, :3].sum(1), total, atol=2)
    assert len(months) == 12
    assert ((lower < total) & (total < upper)).all()

    jobs = bg.load_example("unemployment")
    yearly = jobs.pivot(index="month", columns="industry", values="unemployed").diff(12).abs()
    years, (overall,) = numbers(backtest, r"200\d-02"), numbers(backtest, "all")
    naive_errors = yearly.to_numpy()[-60:].reshape(5, -1).mean(1)
    np.testing.assert_allclose(years[:, 1], naive_errors, atol=0.5)
    np.testing.assert_allclose(overall, years.mean(0), atol=1)
    assert overall[2] < overall[3]
    assert f"lower in {(years[:, 2] < years[:, 3]).sum()} of 5" in " ".join(backtest.split())

    assert f"  {report}\n" in written
    assert "seasonal naive" in report.read_text(encoding="utf-8")

    assert "Gapminder Foundation" in " ".join(groups.split())
    sizes, before, after = numbers(groups, r"[A-Z]\D*;\D*").T
    assert sizes.sum() + int(re.search(r"out:\s(\d+)", groups)[1]) == 142
    assert f"{(after > before).sum()} of these {len(sizes)} groups gained" in groups

    _, *suggested = shlex.split(groups[groups.index("bgre forecast") :].replace("\\\n", ""))
    means = bgre(*suggested).table().groupby("month")["mean"].sum()
    np.testing.assert_allclose(means, total, atol=0.5)


def test_the_demo_takes_a_name_that_is_free(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert new_folder() == Path("bgre-demo")
    Path("bgre-demo-2").write_text("mine")
    assert new_folder() == Path("bgre-demo-3")
    assert Path("bgre-demo-3").is_dir()
    assert Path("bgre-demo-2").read_text() == "mine"


@posix
def test_the_demo_falls_back_on_a_temporary_folder(tmp_path, monkeypatch, nowhere_to_write):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert [new_folder()] == list(tmp_path.iterdir())


@posix
def test_the_demo_says_if_it_can_write_nowhere(tmp_path, monkeypatch, nowhere_to_write):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(bg.InputError, match="Run it in a folder that you may write to"):
        new_folder()


def test_the_monthly_example_is_as_its_notice_says():
    jobs = bg.load_example("unemployment")
    assert list(jobs) == ["industry", "sector", "month", "unemployed", "rate"]
    assert not jobs.isna().any(axis=None)
    months = pd.period_range("2000-01", "2010-02", freq="M").astype(str).tolist()
    assert jobs.groupby("industry")["month"].agg(list).tolist() == [months] * 14
    sectors = jobs.groupby("sector")["industry"].nunique()
    assert sectors.to_dict() == {"Goods": 3, "Rest": 3, "Services": 8}
