"""Runs the Python examples of the README and of each page, in order."""

import ast
import inspect
import io
import re
import textwrap
import tokenize
from pathlib import Path

import jax
import pytest

import jaxrna

ROOT = Path(__file__).parent.parent


def examples(text):
    """Each block of Python, padded so that its lines have the page's numbers."""
    blocks = re.finditer(r"```python\n(.*?)```", text, re.DOTALL)
    return ["\n" * text.count("\n", 0, b.start(1)) + textwrap.dedent(b[1]) for b in blocks]


def promises(example):
    """By the first line of each `print`, the comment on its last line."""
    tokens = tokenize.generate_tokens(io.StringIO(example).readline)
    comments = {t.start[0]: t.string[2:] for t in tokens if t.type == tokenize.COMMENT}
    return {
        node.lineno: comments.get(node.end_lineno)
        for node in ast.walk(ast.parse(example))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print"
    }


def check(text):
    """Each `print` must run, and have a comment. In a loop that is "a, and then b"."""
    promised, printed = {}, {}

    def record(*values, **options):
        print(*values, **options, file=(output := io.StringIO()))
        line = inspect.currentframe().f_back.f_lineno
        printed.setdefault(line, []).extend(output.getvalue().splitlines())

    names = {"print": record}
    for example in examples(text):
        promised |= promises(example)
        exec(example, names)
    assert {line: ", and then ".join(parts) for line, parts in printed.items()} == promised


@pytest.mark.optimized
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page.parent == ROOT else pytest.mark.slow)
        for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
        if examples(page.read_text(encoding="utf-8"))
    ],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_examples_print_what_their_comments_say(page):
    with jax.enable_x64(False):
        check(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "code",
    [
        "print(1)  # {}",
        "if True:\n    print(1)  # {}",
        "print(\n    1\n)  # {}",
        "for k in range(2):\n    print(k)  # 0, and then {}",
        "print('#')  # #\nprint(1)  # {}",
    ],
)
def test_a_wrong_comment_is_caught(code):
    check(f"```python\n{code.format(1)}\n```")
    with pytest.raises(AssertionError):
        check(f"```python\n{code.format(2)}\n```")


@pytest.mark.parametrize("code", ["print(1)", "if False:\n    print(1)  # 1"])
def test_a_print_with_no_comment_or_that_never_runs_is_caught(code):
    with pytest.raises(AssertionError):
        check(f"```python\n{code}\n```")


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: jaxrna\.(\w+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted([*jaxrna.__all__, "plot"])
