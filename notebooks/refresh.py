"""Runs the notebooks that are named, or else all, and stores them with their outputs."""

import base64
import io
import sys
import time
from pathlib import Path

import nbclient
import nbformat
from PIL import Image


def _smaller(png: str) -> str:
    buffer, image = io.BytesIO(), Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    image.thumbnail((800, 800))
    image.quantize(192, Image.Quantize.FASTOCTREE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    began, shown_at = time.monotonic(), []

    def note(cell: nbformat.NotebookNode, **_: object) -> None:
        if any(output.get("name") != "stderr" for output in cell.outputs):
            shown_at.append(f"{time.monotonic() - began:.1f}")

    nbclient.execute(
        notebook, timeout=1200, record_timing=False, coalesce_streams=True, on_cell_executed=note
    )
    print(f"{path.name} shows results after {', '.join(shown_at)} s", flush=True)
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # What goes to stderr is progress bars, and warnings that name local files.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for data in (output.get("data", {}) for output in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = _smaller(data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(path))
