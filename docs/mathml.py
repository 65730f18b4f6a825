"""A Griffe extension that renders docstrings' mathematics as MathML, which needs no script."""

import re
from typing import Any

import griffe
from latex2mathml.converter import convert

_DISPLAYED = re.compile(r"^( *)\.\. math::(.*(?:\n\1 +\S.*)*)", re.MULTILINE)
_INLINE = re.compile(r":math:`([^`]+)`")


def _mathml(latex: str, display: str) -> str:
    """One line of MathML, with the characters that Markdown would read as markup escaped."""
    markup = convert(" ".join(latex.split()), display=display)
    # Markdown would end the paragraph at a <math> tag that starts a line.
    markup = f"<span>{markup}</span>"
    return re.sub(r"[*_\[\]`\\]", lambda found: f"&#{ord(found[0])};", markup)


class MathML(griffe.Extension):
    """Replaces reStructuredText's ``.. math::`` blocks and ``:math:`` roles."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Rewrite an object's docstring as it is loaded."""
        if docstring := obj.docstring:
            text = _DISPLAYED.sub(lambda one: one[1] + _mathml(one[2], "block"), docstring.value)
            docstring.value = _INLINE.sub(lambda one: _mathml(one[1], "inline"), text)
