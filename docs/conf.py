"""Sphinx builds the Markdown pages as a site: ``sphinx-build -W docs docs/_build``."""

import inspect
import re
from pathlib import Path

import bspod_dask as bd
from bspod_dask.accessor import SpodAccessor
from bspod_dask.engine.plan import Plan

project = "bspod-dask"
release = bd.__version__
copyright = "2026, the bspod-dask developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = project
myst_heading_anchors = 4
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
add_module_names = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

ROOT = Path(__file__).parents[1]


def front_page(app, name, source):
    """The README is the front page, and its table of the manual gives the order of the pages."""
    if name != "index":
        return
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    table = re.findall(r"^\| *\[[^]]*\]\(docs/(\w+)\.md\)", readme, re.MULTILINE)
    others = sorted(page.stem for page in Path(app.srcdir).glob("*.md") if page.stem != "index")
    pages = "\n".join(dict.fromkeys([*table, *others]))
    # Folders of the repository are not part of the site.
    readme = re.sub(r"\[([^]]*)\]\(([\w/]+)\)", r"\1 (in `\2`)", readme)
    readme = re.sub(r"\]\((?!\w+:|#)(docs/)?", lambda link: "](" if link[1] else "](../", readme)
    source[0] = f"{readme}\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def api_reference(app, name, source):
    """Every name in an `__all__`, and every method of the accessor."""
    if name != "api":
        return
    modules = [bd, *(member for member in public(bd).values() if inspect.ismodule(member))]
    sections = {
        f"`{module.__name__}`": [
            f".. auto{'exception' if inspect.isclass(member) else 'function'}:: {module.__name__}.{key}"
            for key, member in sorted(public(module).items(), key=lambda item: inspect.isclass(item[1]))
            if callable(member)
        ]
        for module in modules
    }
    methods = [getattr(SpodAccessor, key) for key in vars(SpodAccessor) if not key.startswith("_")]
    sections["Methods of `result.spod`, which pass `result` themselves"] = [
        f".. autofunction:: {method.__module__}.{method.__name__}" for method in methods
    ]
    sections["A plan"] = [f".. autoclass:: {Plan.__module__}.Plan()"]
    for title, directives in sections.items():
        source[0] += f"\n## {title}\n\n```{{eval-rst}}\n" + "\n\n".join(directives) + "\n```\n"


def public(module):
    return {key: getattr(module, key) for key in module.__all__}


def links_to_the_front_page(app, name, source):
    source[0] = source[0].replace("](../README.md", "](index.md")


def setup(app):
    for fill in (front_page, api_reference, links_to_the_front_page):
        app.connect("source-read", fill)
