"""What the README, the docs, the notebooks and the commands promise, run as a user would."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

from docs.notebooks import TUTORIALS, notebook_of
from tests.backend import quick_flags

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(text):
    return re.findall(r"(?ms)^```python\n(.*?)^```", text)


def run_examples(name, text):
    namespace = {"__name__": __name__}
    for example in examples(text):
        exec(compile(example, name, "exec"), namespace)
        plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_examples_run(page):
    run_examples(page.name, page.read_text())


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_installs_from_a_clone_in_its_own_folder(path, tmp_path):
    (tmp_path / "jorka" / "jorka").mkdir(parents=True)
    cell = nbformat.read(path, 4).cells[1].source.replace('SOURCE = ".."', 'SOURCE = "jorka"')
    code = f"import subprocess; subprocess.check_call = print\n{cell}"
    # Without site-packages, nothing is installed.
    printed = subprocess.check_output([sys.executable, "-SE", "-c", code], cwd=tmp_path, text=True)
    assert "'install'" in printed


@pytest.mark.parametrize(("page", "name"), TUTORIALS.items())
def test_each_tutorial_is_also_a_notebook(page, name):
    stored = nbformat.read(ROOT / "notebooks" / name, 4)
    assert stored == notebook_of(page), "run python docs/notebooks.py"


def anchor_of(heading):
    """As GitHub makes it: lower case, without punctuation."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [anchor_of(heading) for heading in headings]


@pytest.mark.exhaustive
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, monkeypatch):
    monkeypatch.setenv("JORKA_SMALL", "1")
    monkeypatch.setenv("XLA_FLAGS", quick_flags())
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("RecoveryWarning" in output.get("text", "") for output in outputs)


def test_the_demo_beats_block_skm_by_four_decibels(tmp_path):
    printed = subprocess.check_output(
        [sys.executable, "-m", "jorka", "demo"], cwd=tmp_path, text=True
    )
    centre, wall = map(float, re.findall(r"NMSE +(\S+) dB", printed))
    assert centre < wall - 4
    assert (tmp_path / "jorka-demo.png").stat().st_size > 10_000


@pytest.mark.exhaustive
def test_the_figures_are_redrawn(tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", quick_flags())
    command = [sys.executable, ROOT / "benchmarks/figures.py", "--tiny", "--output", tmp_path]
    assert "nan" not in subprocess.check_output(command, text=True)
    assert len(list(tmp_path.glob("figure_*.png"))) == 5
