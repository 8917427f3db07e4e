"""The plugin names in the working tree.

asv passes parameters by index, so their lists must not depend on which commit is installed. The names are read
from the source, because the installed core may be too old to import these plugins.
"""

import ast
import tomllib
from pathlib import Path

PLUGINS = Path(__file__).parents[1] / "plugins"
HOOKS = {"Kernel": "negfbench_self_energy_kernels", "Propagator": "negfbench_propagators"}


def declared_names(record: str, plugins: Path = PLUGINS) -> list[str]:
    """Each literal `name=` of a Kernel or Propagator. A plugin with none goes by its entry point's name."""
    names: set[str] = set()
    for project in plugins.glob("*/pyproject.toml"):
        entries = tomllib.loads(project.read_text("utf-8"))["project"].get("entry-points", {})
        for entry, target in entries.get("negfbench", {}).items():
            package = target.replace(":", ".").split(".")[0]
            patterns = [f"{src}{package}{rest}.py" for src in ("", "src/") for rest in ("", "/**/*")]
            sources = [path.read_text("utf-8") for each in patterns for path in project.parent.glob(each)]
            if any(HOOKS[record] in source for source in sources):
                literal = {name for source in sources for name in _literal_names(source, record)}
                names |= literal or {entry}
    return sorted(names)


def _literal_names(source: str, record: str) -> list[str]:
    return [
        str(keyword.value.value)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == record
        for keyword in node.keywords
        if keyword.arg == "name" and isinstance(keyword.value, ast.Constant)
    ]
