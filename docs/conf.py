"""Sphinx's settings for the manual. `make docs` builds it into build/manual.

The pages are plain Markdown, so that they can also be read in the repository. This file adds what
only the site has: the menu, the API reference, and equations that need no network.
"""

import inspect
import re
import shutil
import sys
import typing
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert as latex_to_mathml

import mcsim

project = "mcsim"
release = mcsim.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The source folder is the repository's root, so that links to the changelog work in both places.
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
exclude_patterns = [".*", "build", "out", "*.out"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, with their shapes
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry may have several names
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mcsim {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

API_MARKER = "<!-- The site has the API reference here. -->"

# mcsim.plots is an attribute of the package, and autodoc must be able to import it by that name.
sys.modules["mcsim.plots"] = mcsim.plots


def menu(readme: str) -> str:
    """Return a toctree for each group of pages that the README lists under "The manual"."""
    listing = readme.partition("\n## The manual\n")[2].partition("\n## ")[0]
    toctrees = []
    for group in listing.split("\n### ")[1:]:
        caption = group.partition("\n")[0]
        pages = re.findall(r"^\| \[.*?\]\((.*?)\.md\)", group, re.MULTILINE)
        toctrees += ["```{toctree}", f":caption: {caption}", ":hidden:", *pages, "```"]
    return "\n".join(toctrees)


def returned_classes() -> list[type]:
    """Return the classes that users get from results, and that have no name in `mcsim`."""
    members = [mcsim.EstimatorResult.fit, mcsim.EstimatorResult.advice, mcsim.Results.sky]
    functions = [getattr(member, "fget", getattr(member, "func", member)) for member in members]
    return [typing.get_type_hints(function)["return"] for function in functions]


def api_reference() -> str:
    """Return the sections of the API reference, with an entry for every public name."""

    def section(title: str, objects: dict[str, object]) -> str:
        lines = [f"## {title}", "```{eval-rst}"]
        for name, value in objects.items():
            if inspect.isfunction(value):
                lines += [f".. autofunction:: {name}", ""]
            elif issubclass(value, Exception):
                lines += [f".. autoexception:: {name}", ""]
            else:
                lines += [f".. autoclass:: {name}", "   :members:", "   :special-members: __call__"]
                lines += ["   :inherited-members: Mapping, tuple", ""]
        return "\n".join([*lines, "```", ""])

    public = {f"mcsim.{name}": getattr(mcsim, name) for name in mcsim.__all__}
    functions = {name: value for name, value in public.items() if inspect.isfunction(value)}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    returned = {f"{value.__module__}.{value.__name__}": value for value in returned_classes()}
    plots = {f"mcsim.plots.{name}": getattr(mcsim.plots, name) for name in mcsim.plots.__all__}
    return "\n".join(
        [
            section("Functions", functions),
            section("Classes", classes),
            section("Objects that results return", returned),
            section("Plot functions", plots),
        ]
    )


def add_generated_text(app, page: str, source: list[str]) -> None:
    """Add the menu to the first page, and the API reference to the page that has its marker."""
    if page == root_doc:
        source[0] += "\n" + menu(source[0])
    elif API_MARKER in source[0]:
        source[0] = source[0].replace(API_MARKER, api_reference())


def as_mathml(node: nodes.Element, display: str) -> str:
    # A font's prime is already raised. As a superscript it would be tiny and far too high.
    latex = node.astext().replace("'", "\\text{\N{PRIME}}")
    return latex_to_mathml(latex, display=display)


def write_inline_equation(writer, node: nodes.math) -> None:
    writer.body.append(as_mathml(node, "inline"))
    raise nodes.SkipNode


def write_displayed_equation(writer, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="equation">{as_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def copy_first_page_to_index(app, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app) -> None:
    app.connect("source-read", add_generated_text)
    app.connect("build-finished", copy_first_page_to_index)
    # Browsers draw MathML themselves, so no script or font is fetched.
    app.add_html_math_renderer(
        "mathml", (write_inline_equation, None), (write_displayed_equation, None)
    )
