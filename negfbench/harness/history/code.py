"""Which code a cell's time depends on, and whether a commit has changed it."""

import ast
import hashlib
import io
import json
import math
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path, PurePosixPath

from ...host.cache import cached_folder, digest_of
from ...host.git import ask_git
from ..candidates.finding import timed_package
from ..candidates.project_file import NAME
from ..candidates.trees import SUBMODULE_MODE, blobs_at
from ..timing.suite import Workload
from ..timing.turns import Sampling
from ..timing.yardstick import QuietCore

EVERYTHING = "."
# For a build or compiled code, of which we cannot see what it reads.
ANY_FILE = "*"
PLAIN_PROSE_ENDINGS = (".md", ".rst")
# Compiled code runs without a trace in Python, and any of it may hold the toolkit's.
TOOLKIT = "negfbench/toolkit"
PROSE_ENDINGS = (".md", ".rst", ".tex", ".bib", ".html", ".ipynb", ".png", ".svg", ".jpg", ".pdf", ".cff", ".pairs")
# These count only as parts of their own.
NO_CODE_FOLDERS = ("docs", "tests")
NO_CODE = (".asv", ".github", ".gitignore", "LICENSE", "asv.conf.json")
DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
ONE_TURN = Sampling(seconds=1e-9, most_seconds=1e-9)

_traced: set[str] = set()


def code_digest(project: Path, commit: str, parts: Sequence[str]) -> str:
    """Return a hash of the code within these folders or files.

    Prose, comments, docstrings and the layout of Python do not count. A file that is a part by itself always does, and
    where the commit lacks it, today's copy counts.
    """
    return _code_digest(project, commit, tuple(parts))


@cache
def _code_digest(project: Path, commit: str, parts: tuple[str, ...]) -> str:
    folders = tuple(f"{part}/" for part in parts)

    def counts(path: PurePosixPath) -> bool:
        if ANY_FILE in parts and path.suffix not in PLAIN_PROSE_ENDINGS and path.parts[0] not in NO_CODE:
            return True
        is_within = str(path).startswith(folders) or (EVERYTHING in parts and path.parts[0] not in NO_CODE_FOLDERS)
        return str(path) in parts or (is_within and _is_code(path))

    files = {name: digest for name, digest in _digests(project, commit).items() if counts(PurePosixPath(name))}
    for name in parts:
        # negfbench.toml is today's for every commit.
        if (name == NAME or name not in files) and (project / name).is_file():
            files[name] = f"today {hashlib.sha256(_meaning(name, (project / name).read_bytes())).hexdigest()}"
    return hashlib.sha256(json.dumps([parts, files], sort_keys=True).encode()).hexdigest()[:20]


@cache
def _digests(project: Path, commit: str) -> dict[str, str]:
    """Return a digest of each file of the commit. Each of asv's processes asks, so the answer is kept."""

    def fill(place: Path) -> None:
        blobs = blobs_at(project, commit)
        digests = {name: blob.hash for name, blob in blobs.items()}
        read = [name for name, blob in blobs.items() if _is_code(PurePosixPath(name)) and blob.mode != SUBMODULE_MODE]
        contents = io.BytesIO(
            ask_git(project, "cat-file", "--batch", given="".join(f"{digests[name]}\n" for name in read))
        )
        for name in read:
            size = int(contents.readline().split()[-1])
            digests[name] = hashlib.sha256(_meaning(name, contents.read(size + 1)[:-1])).hexdigest()
        place.mkdir()
        (place / "digests.json").write_text(json.dumps(digests), "utf-8")

    name = digest_of({commit: bytes(project), "": Path(__file__).read_bytes()})
    return dict(json.loads((cached_folder("code", name, fill) / "digests.json").read_text("utf-8")))


def _is_code(path: PurePosixPath) -> bool:
    return path.suffix not in PROSE_ENDINGS and path.parts[0] not in NO_CODE


def _meaning(name: str, data: bytes) -> bytes:
    if not name.endswith(".py"):
        return data
    try:
        tree = ast.parse(data)
    except (SyntaxError, ValueError):
        return data
    for node in ast.walk(tree):
        if isinstance(node, DOCUMENTED):
            node.body = [line for line in node.body if not _is_text(line)]
    return ast.dump(tree).encode()


def _is_text(line: ast.stmt) -> bool:
    return isinstance(line, ast.Expr) and isinstance(line.value, ast.Constant)


def parts_that_run(workload: Workload, core: QuietCore, tree: Path) -> set[str]:
    """Return the plugins and core folders in which the workload's one runner runs any Python, in set-up or call."""
    (runner,) = workload.blanks
    runner.worker.call(_start_tracing)
    failure = workload.time([runner], ONE_TURN, core, math.inf)[runner].failure
    files = map(Path, runner.worker.call(_traced_files))
    within = [file.relative_to(tree.parent).parts for file in files if file.is_relative_to(tree.parent)]
    # What lies beside the tree was built by pip, from who knows which of its parts.
    parts = {_part_of(path[1:]) if path[0] == tree.name else EVERYTHING for path in within}
    return {EVERYTHING} if failure else {TOOLKIT, *parts}


def _part_of(path: Sequence[str]) -> str:
    """Return the plugin of a file, or its subject within the core."""
    return "/".join(path[: 3 if path[0] == "negfbench" else 2])


def _start_tracing() -> None:
    # Every plugin runs as it is loaded.
    timed_package().kernels()
    sys.setprofile(lambda frame, *_: _traced.add(frame.f_code.co_filename))


def _traced_files() -> set[str]:
    sys.setprofile(None)
    return _traced
