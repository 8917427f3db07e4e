"""Find the kernel or propagator that a user's text stands for.

    NAME or FILE, then :KEY=VALUE for each option, then @REVISION

Among the options may stand `threads` and a compiler's variables. A function or a record stands for itself.
"""

import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from ...arguments import listed, whole_number
from ...errors import InputError, unknown_name
from ...host.devices import has_gpu
from ...host.environment import COMPILER_VARIABLES, setting_variables, with_variables
from ...host.files import user_path
from ...host.git import top_of
from ...registry.loading import IN_PROCESS, registry
from ...registry.options import named_with, parsed_options, split_options, untyped_value
from ...registry.record import DEFAULT_BENCHMARK
from ..results.cells import THREADS
from ..workers.launching import Interpreter
from ..workers.messages import Failure
from .checkouts import Checkout, check_out, checkout_for, located
from .packages import holds_core, project_of
from .proof import call_in, vouch_for
from .python_files import is_python


class Role(ABC):
    """What candidates are for: the kernels of one benchmark, or propagators."""

    noun: str
    key: str
    """Its name in the registry."""
    endings: tuple[str, ...] = (".py",)
    """The endings of the files that it takes, as a message lists them."""

    def known(self) -> Mapping[str, Any]:
        return registry().of(self.key)

    def takes_file(self, path: Path) -> bool:
        return is_python(path)

    @abstractmethod
    def from_file(self, path: Path) -> Any:
        """Return the record that a file defines. A file is read anew each time, so an edit takes effect."""

    @abstractmethod
    def from_object(self, given: Any) -> Any:
        """Return the record of a function, or the given record once it is checked to be of this role."""

    def file_reader(self) -> Callable[[Path], Any]:
        """Return `from_file` in a form that can be sent into a checkout."""
        return self.from_file

    def defined_in(self, name: str) -> tuple[Path, Callable[[Path], Any]] | None:
        """Return the file that registers this name, if any, and a function that reads its record from such a file."""
        return None

    def defaults(self, record: Any) -> Mapping[str, Any]:
        """Return the options that may follow the record's name, with their defaults."""
        return dict(record.options)

    def with_options(self, record: Any, options: Mapping[str, Any]) -> Any:
        return replace(record, options={**record.options, **options})

    @abstractmethod
    def check_keywords(self, name: str) -> dict[str, Any]:
        """Return the keywords of `negfbench.check` for this plugin alone."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidate:
    label: str
    """Its name as the user wrote it, and as results show it."""
    plugin: str
    """The name or path alone."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The options that were given."""
    revision: str | None = None
    is_installed: bool = True
    """Whether a worker finds it by name. Otherwise it is sent the record."""
    file: Path | None = None
    """The file that it was named by, as it lies in the working tree."""
    source: Path | None = None
    """The same file, or the one that registers its name."""
    checkout: Checkout | None = None
    """The only place in which it may be loaded, if it has one."""
    loaded: frozenset[str] = frozenset()
    """The files that reading or compiling it has loaded there."""
    role: Any = None
    plain: Any = None
    """Its record with the default options."""
    record: Any = None
    """Its record with the given options, named with them."""
    threads: int | None = None
    """Its own number of threads, in place of the measurement's."""
    variables: Mapping[str, str] = field(default_factory=dict)
    """The compiler's variables that it is built with."""
    setting: Mapping[str, Any] = field(default_factory=dict)
    scanned: str = ""
    """In a scan, its value of each name, and the label that it had without those."""

    @property
    def name(self) -> str:
        """Its name with the options, as the public functions of the timed package take it."""
        return named_with(self.plugin, self.options)

    @property
    def is_bundled(self) -> bool:
        entry = registry().entries.get((self.role.key, self.plugin)) if self.role else None
        return self.is_installed and entry is not None and entry.group == "negfbench.bundled"

    @property
    def is_tested(self) -> bool:
        """Whether the project's tests have seen it, as they have a bundled plugin unless it is one of a revision."""
        return self.is_bundled and not (self.checkout or self.variables)

    @property
    def arrays(self) -> str | None:
        """The library on whose device it works, if any. Its workers are never forks, in which CUDA may not start."""
        return getattr(self.record, "arrays", None)

    @property
    def is_idle_here(self) -> bool:
        """Whether it is installed for a GPU that this machine lacks, and so is timed only if it is named."""
        return bool(self.arrays) and self.is_installed and not has_gpu()

    @property
    def interpreter(self) -> Interpreter | None:
        """What its workers' Python finds, unless that is the same as here."""
        if self.checkout:
            return self.checkout.interpreter
        return replace(Interpreter.here(), environment=with_variables(self.variables)) if self.variables else None

    def for_worker(self) -> "Candidate":
        record = None if self.is_installed else self.record
        return replace(self, role=None, plain=None, record=record, checkout=None, loaded=frozenset())

    def find(self, installed: Mapping[str, Any]) -> Any:
        """Return, in a worker, the record that was sent, or else the one of this name with its default options."""
        if self.record is None and self.plugin not in installed:
            raise Failure("error", f"there is no {self.plugin!r} here, or its plugin does not load")
        return self.record or installed[self.plugin]


def timed_package() -> Any:
    """Return this process's `negfbench`, which may be another revision. Only its public names may be used."""
    return import_module("negfbench")


def by_name(text: str) -> Candidate:
    """Return a candidate for a plugin of the timed package, of which nothing is known here."""
    plugin, *assignments = split_options(text)
    return Candidate(label=text, plugin=plugin, options=dict(each.partition("=")[::2] for each in assignments))


class Spelling(NamedTuple):
    plugin: str
    assignments: list[str]
    revision: str | None


def spelling(text: str, role: Role, here: bool = False) -> Spelling:
    """Split a text into plugin, options and revision. Names and paths may hold : and @, so take the longest found."""
    cuts = [index for index, character in enumerate(text) if character in ":@"] + [len(text)]
    known = role.known()
    existing = [cut for cut in cuts if text[:cut] in known or _is_file(text[:cut], role)]
    cut = max(existing, default=cuts[0])
    if here and text[cut:].startswith(":"):
        return Spelling(text[:cut], split_options(text[cut:])[1:], None)
    options, at, revision = text[cut:].partition("@")
    return Spelling(text[:cut], split_options(options)[1:], revision if at else None)


def is_package_revision(given: Any, role: Role) -> bool:
    """Tell whether a user's text names an installed plugin at a revision, which cannot run in this process."""
    if not isinstance(given, str):
        return False
    plugin, _, revision = spelling(given, role)
    return bool(revision) and plugin in role.known()


def names_a_file(text: str, role: Role) -> bool:
    """Tell whether a text stands for a file. A registered name always wins."""
    return text not in role.known() and (os.sep in text or role.takes_file(Path(text)))


def _is_file(text: str, role: Role) -> bool:
    return names_a_file(text, role) and os.path.isfile(user_path(text))


def find_candidate(given: Any, role: Role, here: bool = False, checkout: Checkout | None = None) -> Candidate:
    """Return the candidate that a user's text, function or record stands for.

    `here` is for one that is to run in this process, which holds one revision of each package. With `checkout`, it is
    found there.
    """
    if not isinstance(given, str | PathLike):
        record = role.from_object(given)
        is_installed = _is_installed(record, role)
        name = record.name
        return Candidate(label=name, plugin=name, is_installed=is_installed, role=role, plain=record, record=record)
    text = os.fspath(given)
    plugin, assignments, revision = spelling(text, role, here)
    if revision == "":
        raise InputError(f"{text} names no revision after its @")
    with setting_variables(_variables_among(assignments)):
        candidate = _without_options(text, plugin, revision, role, here, checkout)
        _settle_environment(candidate)
    candidate = _assigned(candidate, assignments)
    is_built_later = candidate.variables and not candidate.file
    if here and (is_built_later or (candidate.threads and THREADS not in candidate.options)):
        raise InputError(f"{text} needs a process of its own, as in `bench` and `versus`; here, leave that setting out")
    return candidate


def _settle_environment(candidate: Candidate) -> object:
    """Have a checkout note the environment as it is now, which it does when first asked."""
    return candidate.checkout and candidate.checkout.interpreter


def _variables_among(assignments: Sequence[str]) -> dict[str, str]:
    parts = [each.partition("=") for each in assignments]
    return {name: value for name, equals, value in parts if equals and name in COMPILER_VARIABLES}


def _without_options(
    text: str, plugin: str, revision: str | None, role: Role, here: bool, checkout: Checkout | None
) -> Candidate:
    file = _file(plugin, role) if names_a_file(plugin, role) else None
    loaded: set[str] = set()
    if source := (file, role.from_file) if file else role.defined_in(plugin):
        path, read = source
        if not (checkout or (here and not revision and is_python(path))):
            checkout = checkout_for(path, revision)
        if checkout:
            path = checkout.require_file(located(path))
            plain, loaded = call_in(checkout, role.file_reader() if file else read, path)
        elif file and not os.path.isfile(file):
            raise InputError(f"{plugin}: no such file")
        if checkout and here and is_python(path):
            _require_self_contained(text, path, checkout, loaded)
            checkout, plain = None, read(path)
        elif not checkout:
            plain = read(path) if file else role.known()[plugin]
        plain = renamed(plain, plugin) if file else plain
    else:
        plain = _named(plugin, revision, role)
        if revision and here:
            raise InputError(
                f"{text} needs a process of its own, as in `bench` and `versus`; here, name {plugin} alone"
            )
        if revision:
            checkout = _package_checkout(project_of(role.key, plugin), revision)
    return Candidate(
        label=text,
        plugin=plugin,
        revision=revision,
        is_installed=_is_installed(plain, role),
        file=file,
        source=source[0] if source else None,
        checkout=checkout,
        loaded=frozenset(loaded),
        role=role,
        plain=plain,
        record=plain,
    )


def _assigned(candidate: Candidate, assignments: Sequence[str]) -> Candidate:
    """Return the candidate with further options, threads and variables. An option named `threads` is both."""
    defaults, variables = candidate.role.defaults(candidate.plain), _variables_among(assignments)
    parts = [(each, *each.partition("=")[::2]) for each in assignments]
    threads = [untyped_value(value) for each, name, value in parts if name == THREADS and "=" in each]
    own = [
        each for each, name, _ in parts if name in defaults or not (name in variables or (name == THREADS and threads))
    ]
    record, options = candidate.record, parsed_options(candidate.plugin, own, defaults)
    try:
        if options:
            record = renamed(candidate.role.with_options(record, options), ":".join([record.name, *own]))
        # A kernel's own option may give 0 a meaning.
        counts = [whole_number(THREADS, each) for each in threads if THREADS not in defaults or each in range(1, 2**16)]
    except InputError as error:
        raise InputError(f"{candidate.label}: {error}") from None
    return replace(
        candidate,
        record=record,
        options={**candidate.options, **options},
        threads=counts[-1] if counts else candidate.threads,
        variables={**candidate.variables, **variables},
    )


def with_assignments(candidate: Candidate, assignments: Sequence[str]) -> Candidate:
    """Return the candidate as if these had followed its name too."""
    label = _before_revision(candidate.label, candidate.revision, assignments)
    return _assigned(replace(candidate, label=label), assignments)


def spelled_with(text: str, assignments: Sequence[str], role: Role) -> str:
    return _before_revision(text, spelling(text, role).revision, assignments)


def _before_revision(text: str, revision: str | None, assignments: Sequence[str]) -> str:
    at = "" if revision is None else f"@{revision}"
    return ":".join([text.removesuffix(at), *assignments]) + at


def spelled_out(given: Any, role: Role) -> list[Any]:
    """Return the entries that were given, each once. `NAME:all` stands for each of its settings."""
    entries = [each for entry in listed(given) for each in _settings_of(entry, role)]
    return list({each if isinstance(each, str) else id(each): each for each in entries}.values())


def find_candidates(given: Any, role: Role) -> list[Candidate]:
    return with_distinct_labels(side_by_side([find_candidate(each, role) for each in spelled_out(given, role)]))


def side_by_side(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Beside a revision, whatever else comes from that repository means its working tree, however it is installed."""
    revisions = {(each.checkout.top, each.checkout.core is not None) for each in candidates if each.checkout}

    def placed(candidate: Candidate) -> Candidate:
        package, place = None, None
        with suppress(InputError):
            if candidate.is_installed:
                package = project_of(candidate.role.key, candidate.plugin)
                place = top_of(package), holds_core(package)
            else:
                place = (top_of(located(candidate.source).parent), False) if candidate.source else None
        if not (place and place[0]) or place not in revisions:
            return candidate
        with setting_variables(candidate.variables):
            checkout = _package_checkout(package, None) if package else check_out(place[0], None)
            _settle_environment(moved := replace(candidate, checkout=checkout))
        return moved if package else find_candidate(candidate.label, candidate.role, checkout=checkout)

    return [placed(each) if revisions and not each.checkout else each for each in candidates]


def _package_checkout(package: Path, revision: str | None) -> Checkout:
    top = top_of(package)
    assert top
    return check_out(top, revision, package)


def _require_self_contained(text: str, path: Path, checkout: Checkout, loaded: set[str]) -> None:
    """In this process, a Python file gets only the modules beside it from its checkout, and all else from today."""
    for name, file in vouch_for(checkout, loaded).items():
        today, is_beside = checkout.top / name, is_python(file) and file.is_relative_to(path.parent)
        if not (is_beside or (today.is_file() and today.read_bytes() == file.read_bytes())):
            raise InputError(f"{text} needs a process of its own, as in `bench` and `versus`, since {name} has changed")


def single_candidate(given: Any, role: Role, here: bool = False) -> Candidate:
    first, *others = _settings_of(given, role)
    if others:
        raise InputError(f"{given} stands for {1 + len(others)} {role.noun}s; choose one, such as {first}")
    return find_candidate(first, role, here)


def with_distinct_labels(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Number the labels that repeat, since two functions may have one name."""
    seen: Counter[str] = Counter()
    labelled = []
    for candidate in candidates:
        seen[candidate.label] += 1
        number = seen[candidate.label]
        labelled.append(replace(candidate, label=f"{candidate.label} ({number})") if number > 1 else candidate)
    return labelled


def renamed(record: Any, name: str) -> Any:
    return replace(record, name=name, _verbatim=True)


def every_setting(record: Any) -> list[str]:
    return [named_with(record.name, options) for options in getattr(record, "settings", ())]


def _settings_of(given: Any, role: Role) -> list[Any]:
    if not isinstance(given, str | PathLike):
        return [given]
    plugin, assignments, revision = spelling(os.fspath(given), role)
    if assignments != ["all"]:
        return [os.fspath(given)]
    at = f"@{revision}" if revision else ""
    return [name + at for name in every_setting(find_candidate(plugin + at, role).plain) or [plugin]]


def _named(plugin: str, revision: str | None, role: Role) -> Any:
    if plugin not in role.known():
        registry().refuse_if_unavailable(role.noun, plugin)
        if others := [key for key, records in registry().records.items() if plugin in records and key != role.key]:
            wanted = f"kernel of {DEFAULT_BENCHMARK}" if role.key == "kernel" else role.key
            raise InputError(f"{plugin!r} is a {' and a '.join(others)}, not a {wanted}; see `negfbench plugins`")
        raise unknown_name(role.key, plugin, role.known())
    record = role.known()[plugin]
    if revision and not _is_installed(record, role):
        raise InputError(f"{role.noun} {plugin!r} was registered in this process, so it has no git revisions")
    return record


def _file(text: str, role: Role) -> Path:
    if not role.takes_file(path := user_path(text)):
        raise InputError(f"{text} is no {role.noun} file; those end in {', '.join(role.endings)}")
    return path


def _is_installed(record: Any, role: Role) -> bool:
    found = registry()
    return (
        found.origins.get((role.key, record.name), IN_PROCESS) != IN_PROCESS
        and found.of(role.key)[record.name] is record
    )
