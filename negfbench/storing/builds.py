"""What a kernel was built from, for the results that it is in."""

import json
import sys
from importlib.metadata import EntryPoint
from pathlib import Path
from urllib.parse import unquote, urlparse

from ..errors import InputError
from ..registry.loading import registry
from ..registry.records import Kernel, Propagator
from .provenance import commit_of


def build_facts(record: Kernel | Propagator) -> dict[str, str]:
    """Compiler, flags and hashes, as far as the record tells, and the commit of its own package."""
    try:
        facts = dict(record.provenance()) if isinstance(record, Kernel) and record.provenance else {}
    except InputError:
        # It does not compile, which its cells will say.
        facts = {}
    entry = registry().entries.get(
        ("kernel" if isinstance(record, Kernel) else "propagator", getattr(record, "base", record).name)
    )
    if entry and entry.group != "negfbench.bundled" and "commit" not in facts and (commit := _package_commit(entry)):
        facts["commit"] = commit
    return facts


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
