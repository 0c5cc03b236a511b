"""Every snippet, docstring example and notebook runs."""

import doctest
import importlib
import pkgutil
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import qpx
import qpx_backends
from qpx_backends import registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(path):
    return path.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_factories", {})
    monkeypatch.setattr(registry, "_loaded", dict(registry._loaded))
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_snippets(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for found in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if "import torch" in found[1] and not importlib.util.find_spec("torch"):
            pytest.skip("the rest of the page needs torch")
        padding = "\n" * text.count("\n", 0, found.start(1))
        exec(compile(padding + found[1], page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.slow
def test_docstring_examples():
    for module in pkgutil.walk_packages(qpx.__path__, "qpx."):
        if module.name != "qpx.__main__":
            importlib.import_module(module.name)
    packages = (qpx.__name__, qpx_backends.__name__)
    ours = [module for name, module in sys.modules.items() if name.split(".")[0] in packages]
    results = [doctest.testmod(module) for module in ours]
    assert sum(result.attempted for result in results) > 30
    assert not sum(result.failed for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=name_of)
def test_notebooks(file, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(file, as_version=4)

    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    stored = pictures()
    nbclient.NotebookClient(notebook, timeout=600).execute()
    assert pictures() == stored > 0
