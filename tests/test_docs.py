"""Runs the Python examples of the README and of each page, in order."""

import re
from pathlib import Path

import jax
import pytest

import jaxrna

ROOT = Path(__file__).parent.parent


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if examples(p)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_print_what_their_comments_say(page, capsys):
    names = {}
    with jax.enable_x64(False):
        for example in examples(page):
            exec(example, names)
            promised = re.findall(r"^print\(.*\)  # (.*)$", example, re.MULTILINE)
            assert capsys.readouterr().out.splitlines()[: len(promised)] == promised


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: jaxrna\.(\w+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted([*jaxrna.__all__, "plot"])
