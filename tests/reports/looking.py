"""Awkward labels, and ways to read a figure as a person would."""

import html
import io
import re
from xml.etree import ElementTree

import matplotlib as mpl
import pandas as pd

from tests.estimation.small_fits import firms

FORMULA = "invest ~ lag(value)"
SCRIPT = "<script>document.title='run'</script>"
IMAGE = """</script><img src='other.png' onerror="document.title='run'">"""
MONEY = r"$1 \frac$ _a"
LONG = "The Very Long Name of a Company " * 5


def awkward_firms():
    names = {"firm 00": "<script>", "firm 01": MONEY, "firm 02": SCRIPT, "firm 03": LONG.strip()}
    names["firm 04"] = IMAGE
    return firms().replace({"firm": names, "sector": {"steel": "$teel$"}})


def study_table():
    values = {
        "<b>$a$": {"rmsfe": 2.0, "lps": -2.0, "rho_bias": 0.10, "avg_k": 3.5},
        "best": {"rmsfe": 1.6, "lps": -1.0, "rho_bias": -0.05, "avg_k": 4.0},
        "wild": {"rmsfe": 8.0, "lps": -0.5, "failed": 3},
    }
    rows = [
        ("mine", design, 4, estimator, metric, value, 0.012, value if design == "dgp1" else None)
        for design in ("dgp1", "dgp2")
        for estimator, metrics in values.items()
        for metric, value in metrics.items()
    ]
    columns = ["study", "design", "true_k", "estimator", "metric", "value", "mc_se", "paper"]
    return pd.DataFrame(rows, columns=columns)


def section(path, name):
    """The text of a page's section, with a space for each tag."""
    source = re.search(f'<section id="{name}".*?</section>', path.read_text("utf-8"), re.S)[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", source)).split())


def words(figure):
    """Every line of text, as it is drawn."""
    drawing = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    root = ElementTree.fromstring(drawing.getvalue())
    return [node.text or "" for node in root.iterfind(".//{*}text")]


def says(figure, pattern):
    return re.search(pattern, " ".join(words(figure))) is not None


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def assert_tidy(figure):
    """Nothing is cut off, and no panel's labels run into another's."""
    figure.draw_without_rendering()
    frame = figure.bbox.padded(1)
    parts = [*figure.axes, *figure.texts, *figure.legends]
    boxes = [part.get_tightbbox() for part in parts]
    for at, box in enumerate(boxes):
        if box is not None and box.width:
            assert frame.contains(*box.min), parts[at]
            assert frame.contains(*box.max), parts[at]
            for other in filter(None, boxes[:at]):
                assert not box.padded(-1).overlaps(other), parts[at]
