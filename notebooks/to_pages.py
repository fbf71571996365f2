"""A hook for MkDocs that shows each notebook, with its stored outputs, as a page of the manual."""

import json
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File


def _output(output: dict[str, Any]) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f"![A figure](data:image/png;base64,{''.join(data['image/png']).strip()})"
    return f"```text\n{''.join(output.get('text') or data.get('text/plain', ''))}\n```"


def _page(notebook: Path) -> str:
    parts = []
    for cell in json.loads(notebook.read_text())["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        parts += map(_output, cell.get("outputs", ()))
    return "\n\n".join(parts)


def on_files(files: Any, config: Any) -> Any:
    for notebook in Path(__file__).parent.glob("*.ipynb"):
        files.append(
            File.generated(config, f"notebooks/{notebook.stem}.md", content=_page(notebook))
        )
    return files
