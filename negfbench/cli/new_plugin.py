"""Write a plugin package with a working kernel, benchmark or propagator, tests and an asv suite."""

import argparse
import json
import re
import shlex
from importlib import metadata
from importlib.resources import files
from pathlib import Path
from string import Template

from ..errors import InputError
from ..model.interactions import KINDS
from ..physics.run.stepping import DEFAULT_PROPAGATOR
from ..physics.sigma.kernels import BASELINE_KERNEL, DEFAULT_KERNEL
from ..registry.loading import registry
from ..registry.records import DEFAULT_EQUATIONS
from ..toolkit.native.building import LONG_LINES, PLAIN_COMPLEX
from .console import show

# Target path by template name.
FILES = {
    "README.md": "README.md",
    "gitignore": ".gitignore",
    "test_conformance.py": "tests/test_conformance.py",
    "asv.conf.json": "asv.conf.json",
    "benchmarks_init.py": "benchmarks/__init__.py",
}
PYTHON_FILES = {"python/pyproject.toml": "pyproject.toml", "python/$template.py": "$module/__init__.py"}
COMPILED_FILES = {
    "compiled/pyproject.toml": "pyproject.toml",
    "compiled/CMakeLists.txt": "CMakeLists.txt",
    # Under src, the package without its library cannot be imported by accident.
    "compiled/plugin.py": "src/$module/__init__.py",
    "compiled/$source": "$source",
}
PYTHON = {"pip_options": "-e ", "after_edit": "", "interactions": json.dumps(KINDS)}
COMPILED = {"pip_options": "", "after_edit": ", and after each edit", "interactions": '["general"]'}
LANGUAGES = {
    "python": PYTHON | {"source": "$module/__init__.py"},
    "c": COMPILED | {"source": "sigma.c", "cmake_language": "C", "extra_flag": PLAIN_COMPLEX},
    "cpp": COMPILED | {"source": "sigma.cpp", "cmake_language": "CXX", "extra_flag": PLAIN_COMPLEX},
    "fortran": COMPILED | {"source": "sigma.f90", "cmake_language": "Fortran", "extra_flag": LONG_LINES},
}
TEMPLATES = {
    "kernel": {
        "description": "A second-Born self-energy kernel for negfbench",
        "asv_template": "kernel/benchmarks.py",
        "asv_module": "kernels",
        "candidate": "$name",
        "rivals": f"--kernels $name,{BASELINE_KERNEL},{DEFAULT_KERNEL} --interactions general --sizes 8,16",
        "one_workload": "--interactions general --sizes 24 --batches 1",
    },
    "benchmark": {
        "description": "A benchmark for negfbench, with its kernels",
        "asv_template": "asv_suites.py",
        "asv_module": "history",
        "candidate": "fast",
        "rivals": "--benchmark $name",
        "one_workload": "--benchmark $name --sizes 32",
    },
    "propagator": {
        "description": "A propagator for negfbench",
        "asv_template": "asv_suites.py",
        "asv_module": "history",
        "candidate": "$name",
        "rivals": f"--propagators $name,{DEFAULT_PROPAGATOR} --steps 50,100 --sizes 4,6",
        "one_workload": "--steps 100",
        "equations": DEFAULT_EQUATIONS,
    },
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the plugin's name; the folder is negfbench-NAME")
    parser.add_argument("--template", choices=list(TEMPLATES), default="kernel", help="default: %(default)s")
    parser.add_argument(
        "--language", choices=list(LANGUAGES), default="python", help="of a kernel (default: %(default)s)"
    )


def run(arguments: argparse.Namespace) -> int:
    name = arguments.name
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise InputError(f"{name!r} cannot name a package; use letters, digits, - and _, starting with a letter")
    module = "negfbench_" + name.lower().replace("-", "_")
    installed = [entry for group in ("negfbench", "negfbench.bundled") for entry in metadata.entry_points(group=group)]
    taken = {"auto", "bundled", *registry().of(arguments.template), *(entry.name for entry in installed)}
    if module.removeprefix("negfbench_") in {each.lower().replace("-", "_") for each in taken}:
        raise InputError(f"the name {name!r} is taken; choose another")
    if arguments.template != "kernel" and arguments.language != "python":
        raise InputError(f"the {arguments.template} template is in Python; a compiled kernel file needs no package")
    folder = Path(f"negfbench-{name}")
    if folder.exists():
        raise InputError(f"{folder} exists; choose another name or move it away")
    install = json.dumps(f"in-dir={{env_dir}} python -m pip install {shlex.quote(_own_source())}")
    values = {"name": name, "module": module, "template": arguments.template, "install_negfbench": install}
    words = LANGUAGES[arguments.language] | TEMPLATES[arguments.template]
    values |= {key: Template(text).substitute(values) for key, text in words.items()}
    sources = PYTHON_FILES if arguments.language == "python" else COMPILED_FILES
    for template, target in (FILES | sources | {"$asv_template": "benchmarks/$asv_module.py"}).items():
        origin = files(__package__) / "plugin_template" / f"{Template(template).substitute(values)}.in"
        path = folder / Template(target).substitute(values)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(Template(origin.read_text("utf-8")).substitute(values), "utf-8")
    steps = (
        f"Wrote {folder}/. The {arguments.template} is in {folder}/{values['source']}. Next:\n\n"
        f"    pip install {values['pip_options']}./{folder}\n"
        f"    negfbench bench {values['rivals']}"
    )
    show(arguments, {"folder": str(folder), arguments.template: name}, [steps])
    return 0


def _own_source() -> str:
    """Return where pip got this negfbench. asv's environments must get it there too, since it is not on PyPI."""
    origin = json.loads(metadata.distribution("negfbench").read_text("direct_url.json") or "{}")
    if vcs := origin.get("vcs_info"):
        return f"{vcs['vcs']}+{origin['url']}@{vcs['commit_id']}"
    return str(origin.get("url", "/path/to/negfbench"))
