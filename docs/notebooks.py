"""Write each tutorial as a notebook: python docs/notebooks.py"""

import re
from pathlib import Path

import nbformat
from nbformat import v4

DOCS = Path(__file__).parent
NOTEBOOKS = DOCS.parent / "notebooks"
TUTORIALS = {
    "phase_diagram.md": "3_phase_diagram.ipynb",
    "packed_file.md": "7_packed_file.ipynb",
    "converters.md": "8_converters.ipynb",
    "detection.md": "9_detection.ipynb",
}


def notebook_of(page: str) -> nbformat.NotebookNode:
    """The page's text and examples, with the first notebook's cell that installs jorka."""
    first = nbformat.read(NOTEBOOKS / "1_from_bits_to_a_signal.ipynb", 4)
    text = re.sub(r"(?m)^!\[.*\n", "", (DOCS / page).read_text())
    parts = re.split(r"(?ms)^```python\n(.*?)^```", re.sub(r"\]\((?=\w+\.md)", "](../docs/", text))
    cells = [
        (v4.new_code_cell if place % 2 else v4.new_markdown_cell)(part.strip())
        for place, part in enumerate(parts)
        if part.strip()
    ]
    cells.insert(1, v4.new_code_cell(first.cells[1].source.split("\n\nSMALL")[0]))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    return v4.new_notebook(cells=cells, metadata=first.metadata)


if __name__ == "__main__":
    for page, name in TUTORIALS.items():
        nbformat.write(notebook_of(page), NOTEBOOKS / name)
