"""Makes a page of each notebook, from the outputs saved in it."""

import base64
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = sorted(
    Path(__file__).parents[2].glob("notebooks/*.ipynb"),
    key=lambda path: int(path.stem.partition("_")[0]),
)


def on_config(config: MkDocsConfig) -> None:
    """Lists the notebooks before the API reference."""
    pages = [f"notebooks/{notebook.stem}.md" for notebook in NOTEBOOKS]
    config.nav.insert(config.nav.index("api.md"), {"Notebooks": pages})


def on_files(files: Files, config: MkDocsConfig) -> None:
    for notebook in NOTEBOOKS:
        for name, content in _files(notebook):
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def _files(notebook: Path) -> Iterator[tuple[str, Any]]:
    """The figures, the page and the notebook itself, by file name."""
    blocks = []
    for cell in json.loads(notebook.read_bytes())["cells"]:
        source = "".join(cell["source"])
        blocks.append(f"```python\n{source}\n```" if "outputs" in cell else source)
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{notebook.stem}_{len(blocks)}.png"
                yield name, base64.b64decode("".join(data["image/png"]))
                blocks.append(f"![The figure that this code draws]({name})")
            elif text := "".join(output.get("text") or data.get("text/plain", "")):
                blocks.append(f"```text\n{text.rstrip()}\n```")
    blocks.append(f"[Download this notebook]({notebook.name})")
    yield f"{notebook.stem}.md", "\n\n".join(blocks)
    yield notebook.name, notebook.read_bytes()
