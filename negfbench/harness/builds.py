"""What a candidate was built from, for the results that it is in."""

import json
import sys
from importlib.metadata import EntryPoint
from pathlib import Path
from urllib.parse import unquote, urlparse

from ..errors import InputError
from ..registry.loading import registry
from .candidates import Candidate
from .provenance import commit_of
from .python_files import PythonFile, is_python


def build_facts(candidate: Candidate) -> dict[str, str]:
    """Compiler, flags and hashes, as far as the record tells, and the commit of its own package."""
    checkout = candidate.checkout
    of_checkout: dict[str, str] = {}
    if checkout and checkout.commit:
        described = checkout.commit if checkout.revision else commit_of(checkout.tree, ".")
        of_checkout = {"revision" if checkout.revision else "commit": described} if described else {}
    if checkout and candidate.is_installed:
        return of_checkout
    provenance = getattr(candidate.record, "provenance", None)
    try:
        facts = dict(provenance()) if provenance else {}
    except InputError:
        # It does not compile, which its cells will say.
        facts = {}
    if candidate.file and is_python(candidate.file) and not (facts or checkout):
        facts = dict(PythonFile.read(candidate.file).provenance())
    entry = registry().entries.get((candidate.role.key, candidate.plugin)) if candidate.is_installed else None
    if entry and entry.group != "negfbench.bundled" and "commit" not in facts and (commit := _package_commit(entry)):
        facts["commit"] = commit
    return facts | of_checkout


def _package_commit(entry: EntryPoint) -> str | None:
    origin = json.loads((entry.dist and entry.dist.read_text("direct_url.json")) or "{}")
    if "vcs_info" in origin:
        return str(origin["vcs_info"].get("commit_id"))
    file = getattr(sys.modules.get(entry.module), "__file__", None)
    if file and (commit := commit_of(Path(file).parent, Path(file).name)):
        return commit
    # pip made a copy, which is of the folder's commit only for as long as the two are alike.
    if "dir_info" in origin and entry.dist:
        folder = Path(unquote(urlparse(origin["url"]).path))
        code = [
            each
            for each in entry.dist.files or ()
            if not each.parts[0].endswith(".dist-info") and each.suffix != ".pyc"
        ]
        for root in (folder, folder / "src"):
            if code and all(
                (root / each).is_file() and (root / each).read_bytes() == each.read_binary() for each in code
            ):
                return commit_of(root, str(code[0]))
    return None
