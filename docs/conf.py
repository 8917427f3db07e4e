"""The manual as a site: make docs. It needs no network, to build or to read."""

import argparse
import inspect
import re
from importlib.metadata import version as installed_version
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

from negfbench.cli import build_parser
from negfbench.toolkit import matmul, simd

project, release = "negfbench", installed_version("negfbench")
extensions = ["myst_nb", "sphinx.ext.autodoc"]
html_theme, html_title, html_show_copyright = "furo", f"negfbench {release}", False
default_role = "code"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
# The tests run the tutorials, and the site shows their stored output.
nb_execution_mode = "off"
autodoc_typehints = "none"
html_math_renderer = "mathml"
html_static_path = html_css_files = ["site.css"]


def write_equation(writer: Any, node: nodes.Element) -> None:
    """As MathML, which browsers typeset by themselves."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def add_commands(_: Any, page: str, source: list[str]) -> None:
    if page == "commands":
        (commands,) = (each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
        for name, command in commands.choices.items():
            source[0] += f"\n## {name}\n\n```text\n{command.format_help()}```\n"


def hide_private_fields(*given: Any) -> tuple[str, str] | None:
    signature, returned = given[-2:]
    return (re.sub(r", _\w+=[^,)]+", "", signature), returned) if signature else None


def show_plain_functions(_: Any) -> None:
    """Sphinx takes what numba makes of a function for data. The first parameter of an intrinsic is numba's own."""
    for module in (simd, matmul):
        for name in module.__all__:
            if function := getattr(getattr(module, name), "__wrapped__", None):
                parameters = inspect.signature(function).parameters
                function.__signature__ = inspect.Signature([each for key, each in parameters.items() if key != "_"])
                setattr(module, name, function)


def setup(app: Any) -> None:
    app.connect("builder-inited", show_plain_functions)
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
    app.connect("source-read", add_commands)
    app.connect("autodoc-process-signature", hide_private_fields)
