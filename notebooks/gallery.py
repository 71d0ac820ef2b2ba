"""Run the notebooks, keep their output in them, and draw the docs' gallery from them.

`python notebooks/gallery.py` does so for all, or for those whose names follow it.
"""

import base64
import sys
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent
GALLERY = FOLDER.parent / "docs" / "gallery"


def files_of(path: Path) -> dict[str, bytes]:
    """Return a notebook's page and its pictures, by their names."""
    parts: list[str] = []
    files: dict[str, bytes] = {}
    for cell in nbformat.read(path, as_version=4).cells:
        code = cell.source.removesuffix(";")  # which only silences a notebook, and ruff removes
        parts.append(f"```python\n{code}\n```" if cell.cell_type == "code" else cell.source)
        outputs = cell.get("outputs", [])
        if printed := "".join(output.get("text", "") for output in outputs):
            parts.append(f"```text\n{printed}```")
        for picture in filter(
            None, (output.get("data", {}).get("image/png") for output in outputs)
        ):
            name = f"{path.stem}_{len(files) + 1}.png"
            files[name] = base64.b64decode(picture)
            parts.append(f"![The plot that this code draws]({name})")
    parts.append(f"This page is drawn from `notebooks/{path.name}`.\n")
    return files | {f"{path.stem}.md": "\n\n".join(parts).encode()}


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=FOLDER, record_timing=False)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)
    GALLERY.mkdir(exist_ok=True)
    for name, content in files_of(path).items():
        (GALLERY / name).write_bytes(content)


if __name__ == "__main__":
    for notebook_path in sorted(FOLDER.glob("*.ipynb")):
        if not sys.argv[1:] or notebook_path.stem in sys.argv[1:]:
            refresh(notebook_path)
