"""Runs the Python examples of the README and of each page, in order."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if examples(p)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_their_comments_say(page, capsys):
    names = {}
    with jax.enable_x64(False):
        for example in examples(page):
            exec(example, names)
            promised = re.findall(r"^print\(.*\)  # (.*)$", example, re.MULTILINE)
            assert capsys.readouterr().out.splitlines()[: len(promised)] == promised
