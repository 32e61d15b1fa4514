"""Turns the equations of each page into MathML, so that the site loads no script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# As the arithmatex extension marks them, in pages and in docstrings.
_EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.S)


def _render(match: re.Match[str]) -> str:
    opening, tag, latex, closing = match.groups()
    latex = re.sub(
        r"\\arg\b", r"\\operatorname{arg}", html.unescape(latex)
    )  # It lacks \arg.
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.findall(r">(\\[a-zA-Z]+)<", mathml):
        raise ValueError(f"Cannot render {unknown} in {latex}")
    return opening + mathml + closing


def on_page_content(content: str, **_: Any) -> str:
    return _EQUATION.sub(_render, content)
