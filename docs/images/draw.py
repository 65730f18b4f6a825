"""Draw the manual's pictures by running the tutorial: ``python docs/images/draw.py``."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

FOLDER = Path(__file__).resolve().parent
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
DPI = 120


def draw() -> None:
    """Write each picture that the tutorial's blocks save, in a palette of 256 colours."""
    code = "\n".join(CODE.findall((FOLDER.parent / "tutorial.md").read_text(encoding="utf-8")))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with matplotlib.rc_context({"savefig.dpi": DPI}):
            exec(code, {})
        for path in Path().glob("*.png"):
            with Image.open(path) as image:
                small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            small.save(FOLDER / path.name, optimize=True)


if __name__ == "__main__":
    draw()
