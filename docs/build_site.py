"""MkDocs hooks. They add the pages that live outside docs/, and turn formulas into MathML.

The Markdown is written to be read in the repository, so links that leave docs/ are mended here.
"""

import html
import re
from importlib import import_module
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
PUBLIC_MODULES = (
    "qpx",
    "qpx.methods",
    "qpx.interfaces.cvxpy",
    "qpx.interfaces.qpsolvers",
    "qpx.files",
    "qpx.bounds",
    "qpx.plot",
    "qpx.backends",
)


class FencedExamples(griffe.Extension):
    """To Markdown, a docstring's `>>>` would be a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            example = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
            obj.docstring.value = example.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def on_config(config):
    section = next(entry for entry in config.nav if "Notebooks" in entry)
    section["Notebooks"] = [f"notebooks/{notebook.stem}.md" for notebook in NOTEBOOKS]


def on_files(files, config):
    pages = {page: (ROOT / name).read_text("utf-8") for name, page in OUTSIDE.items()}
    pages = {page: text.replace("](docs/", "](") for page, text in pages.items()}
    pages["reference.md"] = reference()
    for notebook in NOTEBOOKS:
        text, made = MarkdownExporter().from_filename(notebook, {"unique_key": notebook.stem})
        pages[f"notebooks/{notebook.stem}.md"] = text.replace("](../docs/", "](../")
        pages |= {f"notebooks/{name}": picture for name, picture in made["outputs"].items()}
    for path in [ROOT / "LICENSE", ROOT / "CITATION.cff", *(ROOT / "examples").glob("*.*")]:
        pages[path.relative_to(ROOT).as_posix()] = path.read_bytes()
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def reference():
    """Each public name once, from its docstring."""
    lines, seen = ["# Reference"], set()
    for module in map(import_module, PUBLIC_MODULES):
        lines.append(f"## `{module.__name__}`")
        for name in module.__all__:
            thing = getattr(module, name)
            if callable(thing) and thing not in seen:
                seen.add(thing)
                heading = f"{module.__name__}.{name}"
                lines.append(
                    f"::: {thing.__module__}.{thing.__name__}\n"
                    f"    options: {{heading: {heading}, toc_label: {name}, show_bases: false}}"
                )
    return "\n\n".join(lines)


def on_page_markdown(markdown, page, **_):
    def mended(link):
        target = re.sub(r"\.ipynb$", ".md", link[2])
        if target.rstrip("/") == "notebooks":
            target = f"notebooks/{NOTEBOOKS[0].stem}.md"
        leaves_docs = target in OUTSIDE or target.startswith(("notebooks/", "examples/", "LICENSE"))
        up = "../" * page.file.src_uri.count("/") if leaves_docs else link[1]
        return f"]({up}{OUTSIDE.get(target, target)}"

    return re.sub(r"\]\(((?:\.\./)*)([^)#\s]+)", mended, markdown)


def on_page_content(content, **_):
    def rendered(formula):
        return convert(
            html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline"
        )

    return re.sub(r'<(span|div) class="arithmatex">\\.(.*?)\\.</\1>', rendered, content, flags=re.S)
