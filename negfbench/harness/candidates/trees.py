"""Write the files of a checkout: those of a commit, and those that it takes from the working tree.

All names count from the top of the repository. The working tree and its git folder are only read.
"""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, NotBuilt
from ...host.cache import cache_root
from ...host.files import atomic_write
from ...host.git import ask_git, git, line_of, names_in

SUBMODULE_MODE = "160000"
COMPILED = re.compile(r".*\.(so(\.\d+)*|dylib|o|a|lo|la|mod|smod|gch|pyc|nbi|nbc)")
PROGRAM_MARKS = (b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
# Beyond these, what git does not track is linked to and not copied.
MOST_COPIED_FILES, MOST_COPIED_BYTES = 200, 2**20


class Blob(NamedTuple):
    mode: str
    hash: str


def blobs_at(folder: Path, commit: str | None) -> dict[str, Blob]:
    """Return what a commit has within this folder. A submodule is one entry."""
    entries = (
        [each.partition("\t") for each in names_in(ask_git(folder, "ls-tree", "-r", "-z", commit))] if commit else []
    )
    return {name: Blob(*facts.split()[::2]) for facts, _, name in entries}


def files_at(top: Path, commit: str | None) -> set[str]:
    """Return the names of a commit's files, with those of its submodules."""
    found = set()
    for name, blob in blobs_at(top, commit).items():
        found.add(name)
        if blob.mode == SUBMODULE_MODE and (top / name / ".git").exists():
            with suppress(InputError):
                found |= {f"{name}/{inner}" for inner in files_at(top / name, blob.hash)}
    return found


def tracked_files(top: Path) -> set[str]:
    return set(names_in(ask_git(top, "ls-files", "-z", "--recurse-submodules")))


def write_commit(top: Path, commit: str | None, tree: Path) -> None:
    """Make `tree` a clone at this commit, with its submodules, links, run bits, and the tags that a build reads."""
    tree.mkdir(parents=True, exist_ok=True)
    if commit:
        _write_clone(Path(line_of(ask_git(top, "rev-parse", "--absolute-git-dir"))), top, commit, tree)


def _write_clone(store: Path, top: Path, commit: str, tree: Path) -> None:
    def ask(*arguments: str, index: Path | None = None) -> bytes:
        """The user's own repository writes the files, since it knows their filters and where to fetch what it lacks."""
        place = [f"--git-dir={store}", f"--work-tree={tree}", "-c", "core.sparseCheckout=false"]
        return ask_git(tree, *place, *arguments, index=index)

    ask_git(tree, "init", "--quiet", "--template=", *["--object-format=sha256"] * (len(commit) > 40))
    shared = Path(line_of(ask("rev-parse", "--git-common-dir")))
    (tree / ".git/objects/info/alternates").write_bytes(bytes(shared / "objects"))
    if (shared / "shallow").exists():
        shutil.copy(shared / "shallow", tree / ".git")
    ask("read-tree", commit, index=tree / ".git/index")
    ask("checkout-index", "--all", "--index", index=tree / ".git/index")
    tags = os.fsdecode(ask("for-each-ref", "--format=create %(refname) %(objectname)", "refs/tags"))
    ask_git(tree, "update-ref", "--stdin", given=f"{tags}option no-deref\nupdate HEAD {commit}\n")
    for name, blob in blobs_at(tree, commit).items():
        if blob.mode == SUBMODULE_MODE:
            inner = store / "modules" / name
            if (top / name / ".git").exists():
                inner = Path(line_of(ask_git(top / name, "rev-parse", "--absolute-git-dir")))
            # One that was never checked out stays empty, as it is in the working tree.
            if inner.exists():
                if git(tree, f"--git-dir={inner}", f"--work-tree={tree}", "cat-file", "-e", blob.hash) is None:
                    raise NotBuilt(f"the submodule {name} lacks the commit {blob.hash[:7]}; run `git fetch` in it")
                _write_clone(inner, top / name, blob.hash, tree / name)


def redirect_links(top: Path, tree: Path, names: Iterable[str]) -> None:
    """Make a link into the working tree lead into the checkout, and one out of it lead where it did."""
    for name in names:
        if (link := tree / name).is_symlink():
            target = Path(os.path.normpath((top / name).parent / link.readlink()))
            if target.is_relative_to(top) and not is_apart(top, target):
                target = Path(os.path.relpath(tree / target.relative_to(top), link.parent))
            link.unlink()
            link.symlink_to(target)


def changed_files(top: Path, commit: str | None) -> list[str]:
    """Return the tracked files that differ from the commit, or that only one of the two has."""
    then, changed = blobs_at(top, commit), set[str]()
    if commit:
        # An index of our own makes git read every file, whatever the user's index says of it.
        with tempfile.TemporaryDirectory() as scratch:
            index = Path(scratch, "index")
            ask_git(top, "-c", "core.sparseCheckout=false", "read-tree", commit, index=index)
            ask_git(top, "update-index", "-q", "--refresh", index=index)
            changed.update(
                names_in(ask_git(top, "diff-files", "--name-only", "-z", "--ignore-submodules", index=index))
            )
    changed.update(name for name in names_in(ask_git(top, "ls-files", "-z")) if name not in then)
    for name in _submodules(top):
        changed.discard(name)
        changed.update(
            f"{name}/{inner}" for inner in changed_files(top / name, then[name].hash if name in then else None)
        )
    return sorted(changed)


def _submodules(top: Path) -> list[str]:
    entries = [each.partition("\t") for each in names_in(ask_git(top, "ls-files", "-z", "--stage"))]
    return [name for facts, _, name in entries if facts.startswith(SUBMODULE_MODE) and (top / name / ".git").exists()]


def untracked_files(top: Path, with_ignored: bool) -> list[str]:
    """Return the files that git does not track. A folder with too many of them stands for them all."""
    found = []
    options = [] if with_ignored else ["--exclude-standard"]
    for name in names_in(ask_git(top, "ls-files", "-z", "--others", "--directory", *options)):
        if (path := top / name).is_symlink() or not path.is_dir():
            found.append(path)
        elif len(inner := list(islice(_files_in(path), MOST_COPIED_FILES + 1))) <= MOST_COPIED_FILES:
            found += inner
        elif with_ignored and not any(map(is_compiled, inner)):
            found.append(path)
    names = [path.relative_to(top).as_posix() for path in found if not path.name.endswith((".lock", ".partial"))]
    if not with_ignored and names:
        ignored = names_in(git(top, "check-ignore", "-z", "--stdin", given="\0".join(names)) or b"")
        names = sorted({*names} - {*ignored})
    return names + [f"{name}/{each}" for name in _submodules(top) for each in untracked_files(top / name, with_ignored)]


def _files_in(folder: Path) -> Iterator[Path]:
    """Yield a folder's files, without what no kernel reads and what would lead a build back to the working tree."""
    is_tools = folder.name.startswith(".") or folder.name == "__pycache__" or folder.name.endswith(".egg-info")
    if is_tools or os.path.exists(folder / "CMakeCache.txt") or _holds_other_software(folder):
        return
    with suppress(OSError):
        for path in sorted(folder.iterdir()):
            yield from _files_in(path) if path.is_dir() and not path.is_symlink() else [path]


def is_compiled(path: Path) -> bool:
    if COMPILED.fullmatch(path.name):
        return True
    if not (os.path.isfile(path) and os.access(path, os.X_OK | os.R_OK)):
        return False
    with path.open("rb") as file:
        return file.read(4) in PROGRAM_MARKS


def is_apart(top: Path, path: Path) -> bool:
    """Tell whether a path within the working tree belongs to a Python environment or to our cache."""
    folders = [each for each in (path, *path.parents) if each.is_relative_to(top) and each != top]
    return any(map(_holds_other_software, folders))


def _holds_other_software(folder: Path) -> bool:
    if folder == cache_root() or any(os.path.exists(folder / name) for name in ("pyvenv.cfg", "conda-meta")):
        return True
    return os.path.isdir(folder) and any(folder.glob("*.dist-info"))


def copy_files(top: Path, tree: Path, names: Iterable[str]) -> None:
    """Make these files of the checkout what they are in the working tree, which may lack them."""
    # What has gone comes first, since a folder may have taken the name of a file.
    for name in sorted(names, key=lambda name: os.path.isfile(top / name)):
        source, copy = top / name, tree / name
        if copy.is_dir() and not copy.is_symlink():
            shutil.rmtree(copy)
        with suppress(FileNotFoundError, NotADirectoryError):
            copy.unlink()
        if source.is_symlink() or source.is_file():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, copy, follow_symlinks=False)


def lend(top: Path, tree: Path, names: Iterable[str]) -> set[str]:
    """Give the checkout today's copy of those untracked files that it lacks, and return their names.

    It comes after the build, so it cannot change what is built. What was lent before is renewed or taken back.
    """
    record = tree.with_name("lent.json")
    before = json.loads(record.read_text("utf-8")) if record.exists() else {}
    now = {name: stamp for name in names if (stamp := _stamp(top / name))}
    lent = {name: stamp for name, stamp in before.items() if now.get(name) == stamp and os.path.lexists(tree / name)}
    for name in before.keys() - lent.keys():
        with suppress(OSError):
            (tree / name).unlink()
    new = [name for name in now if name not in lent and _has_room(tree, name)]
    lent |= {name: now[name] for name in new}
    # The record comes first, so that a kill leaves no copy that would pass for the commit's own.
    with atomic_write(record, durable=False) as scratch:
        scratch.write_text(json.dumps(lent), "utf-8")
    for name in new:
        source, copy = top / name, tree / name
        # A file that cannot be read, or has just gone, is no reason to stop.
        with suppress(OSError):
            copy.parent.mkdir(parents=True, exist_ok=True)
            if source.is_symlink() or (source.is_file() and source.stat().st_size <= MOST_COPIED_BYTES):
                with atomic_write(copy, durable=False) as scratch:
                    shutil.copy2(source, scratch, follow_symlinks=False)
            else:
                copy.symlink_to(source)
    redirect_links(top, tree, [name for name in new if (top / name).is_symlink()])
    return set(lent)


def _stamp(path: Path) -> list[int] | None:
    try:
        facts = path.lstat()
    except OSError:
        return None
    return [facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns]


def _has_room(tree: Path, name: str) -> bool:
    """Tell whether a file may be lent. A new package must not hide the commit's module, nor a link lead outside."""
    folders = [tree / each for each in Path(name).parents[:-1]]
    if any(each.is_symlink() or (name.endswith(".py") and os.path.exists(f"{each}.py")) for each in folders):
        return False
    return not os.path.lexists(tree / name)
