"""Which benchmarks a user's arguments stand for."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ..arguments import listed, whole_number, whole_numbers
from ..errors import InputError
from ..harness.candidates.finding import Candidate, spelling
from ..harness.candidates.project_file import project_around
from ..harness.candidates.python_files import PythonFile, is_python
from ..harness.candidates.scanning import Scan, require_scanned
from ..harness.results.section import SECTIONS
from ..harness.timing.suite import Choice, Plan, Request, Suite
from ..harness.workers.loaded import CHECKOUT
from ..host.files import user_path
from ..registry.in_process import registered_as
from ..registry.loading import benchmarks, built_in_benchmarks, registry
from ..registry.record import DEFAULT_BENCHMARK, Benchmark
from ..registry.records import Kernel
from .diagrams import DIAGRAM_SUITE, DiagramSection
from .gf2 import GF2_SUITE, SolveSection
from .operations import OperationSection, OperationSuite
from .operations.kernels import benchmark_in
from .propagation import PROPAGATION_SUITE, RunSection
from .self_energy import SIGMA_SUITE, SigmaSection

GENERAL_CHOICES = ("kernels", "propagators", "sizes")

built_in_benchmarks.extend([DIAGRAM_SUITE, GF2_SUITE, PROPAGATION_SUITE, SIGMA_SUITE])
SECTIONS.extend([DiagramSection(), SolveSection(), OperationSection(), RunSection(), SigmaSection()])

Chosen = list[tuple[Suite, list[Candidate]]]


def built_in_suites() -> list[Suite]:
    """Return negfbench's own suites: those of kernels first, and within each role that of the default sweep first."""
    return sorted(built_in_benchmarks, key=lambda suite: (suite.role.noun, not suite.default_choices))


def installed_suites() -> list[Suite]:
    built_in = built_in_suites()
    return built_in + [_suite_of(record) for record in benchmarks().values() if record not in built_in]


def suite_choices() -> list[Choice]:
    """Return every keyword that one of negfbench's own suites reads."""
    return list({choice.name: choice for suite in built_in_suites() for choice in suite.choices}.values())


def given_choices(**keywords: Any) -> dict[str, Any]:
    # A generator could be read only once.
    given = {name: list(value) if isinstance(value, Iterator) else value for name, value in keywords.items()}
    return {name: value for name, value in given.items() if value is not None}


def planned_sweep(
    benchmark: Any, choices: Mapping[str, Any], seed: int, scan: Scan, as_command: bool = False
) -> tuple[list[Plan], dict[str, Any]]:
    """Return the plans of a sweep, and its settings as they are stored and taken up again by one that resumes.

    The command fills in more than `measure` does, and times all plugins if nothing is chosen.
    """
    seed = whole_number("seed", seed, least=0)
    benchmark, kernels = with_project_defaults(benchmark, choices.get("kernels"), choices)
    choices = {**choices, **given_choices(kernels=kernels)}
    if named := named_suites(benchmark, kernels):
        require_taken(choices, named)
    elif as_command:
        is_chosen = bool(choices)
        for suite in built_in_suites():
            choices = {**(suite.implied_by_flags(choices) if is_chosen else suite.default_choices), **choices}
    suites = named or [suite for suite in built_in_suites() if suite.is_implied(choices)]
    plans = [suite.plan(Request(choices=choices, seed=seed, is_named=bool(named), scan=scan)) for suite in suites]
    require_scanned(scan, [candidate for plan in plans for candidate in plan.candidates])
    settings: dict[str, Any] = dict.fromkeys([*GENERAL_CHOICES, *(choice.name for choice in suite_choices())])
    for plan in plans:
        # One benchmark's defaults need not suit the next.
        stated = {name: value for name, value in plan.settings.items() if len(named) < 2 or name in choices}
        settings |= {name: value for name, value in stated.items() if value is not None}
    settings |= {"sizes": whole_numbers("a size", choices["sizes"]) if "sizes" in choices else None, "seed": seed}
    if scan:
        settings["scan"] = dict(scan)
    if named:
        paths = [os.fspath(each) for each in listed(benchmark) if isinstance(each, str | PathLike)]
        settings["benchmark"] = paths if len(paths) == len(named) else [suite.name for suite in named]
    return plans, settings


def untaken(choices: Iterable[str], suites: Sequence[Suite]) -> list[str]:
    taken = {"sizes"}
    for suite in suites:
        taken |= {f"{suite.role.noun}s", *(choice.name for choice in suite.choices)}
    return [name for name in choices if name not in taken]


def require_taken(choices: Iterable[str], suites: Sequence[Suite]) -> None:
    for name in untaken(choices, suites):
        able = " or ".join(suite.name for suite in built_in_suites() if not untaken([name], [suite]))
        what = "interactions or a system" if name == "interactions" else name
        raise InputError(f"{what} can be chosen for {able}, but not for {' or '.join(each.name for each in suites)}")


def named_suites(benchmark: Any, candidates: Any = None) -> list[Suite]:
    """Return the suites that names, files or records stand for, or else the one that the candidates are for."""
    given = listed(benchmark)
    if benchmark is None:
        said = list(dict.fromkeys(filter(None, map(_benchmark_of, listed(candidates)))))
        if len(said) > 1:
            raise InputError(f"these kernels are for different benchmarks, {' and '.join(said)}; take one at a time")
        given = [name for name in said if name != DEFAULT_BENCHMARK]
    elif not given:
        raise InputError("there is no benchmark in the list; name one, or leave the list out")
    suites: dict[str, Suite] = {}
    for each in {each if isinstance(each, str) else id(each): each for each in given}.values():
        suite = _find_suite(each)
        if suites.setdefault(suite.name, suite) is not suite:
            raise InputError(f"two of the benchmarks are named {suite.name}; take one at a time")
    return list(suites.values())


def with_project_defaults(benchmark: Any, kernels: Any, choices: Iterable[str] = ()) -> tuple[Any, Any]:
    """Fill in the benchmark and the kernels from the negfbench.toml of the working directory's repository.

    Its benchmark is not meant by `choices` that only negfbench's own have, nor by the name of a kernel of those.
    """
    start = Path.cwd()
    if CHECKOUT in os.environ or not (project := project_around(start)):
        return benchmark, kernels
    own = project.spelled(project.benchmark or DEFAULT_BENCHMARK, start)
    others = set(choices) - {"kernels", "sizes"}
    if benchmark is None and project.benchmark and not others and not any(map(_is_of_our_own, listed(kernels))):
        benchmark = own
    is_sigma = benchmark is None and own == DEFAULT_BENCHMARK and others <= {"interactions", "batches"}
    is_meant = is_sigma or [os.path.abspath(str(each)) for each in listed(benchmark)] == [os.path.abspath(own)]
    if is_meant and not listed(kernels) and project.kernels:
        kernels = [project.spelled(each, start) for each in project.kernels]
    return benchmark, kernels


def _is_of_our_own(given: Any) -> bool:
    if not isinstance(given, str | PathLike):
        return _benchmark_of(given) is not None
    return any(spelling(os.fspath(given), suite.role).plugin in suite.role.known() for suite in built_in_suites())


def names_a_benchmark(text: str) -> bool:
    if text in benchmarks():
        return True
    return is_python(text) and os.path.isfile(text) and bool(PythonFile.read(Path(text)).records("benchmark"))


def _benchmark_of(candidate: Any) -> str | None:
    kernels = [candidate] if isinstance(candidate, Kernel) else registered_as(candidate)
    return kernels[-1].benchmark if kernels else None


def _find_suite(given: Any) -> Suite:
    if isinstance(given, Benchmark | Suite):
        return _suite_of(given)
    if not isinstance(given, str | PathLike):
        raise InputError(f"a benchmark is a name, a .py file or a Benchmark, got {given!r}")
    text = os.fspath(given)
    if text in benchmarks() or not (os.sep in text or is_python(text)):
        return _suite_of(registry().find("benchmark", text))
    if not os.path.isfile(path := user_path(text)):
        raise InputError(f"{text}: no such file")
    if not is_python(path):
        raise InputError(f"{text} is no benchmark file; those end in .py")
    file = benchmark_in(path)
    return OperationSuite.of(file.benchmark, file)


def _suite_of(record: Any) -> Suite:
    return record if isinstance(record, Suite) else OperationSuite.of(record)


def one_suite_for_each_role() -> list[Suite]:
    firsts: dict[str, Suite] = {}
    for suite in installed_suites():
        firsts.setdefault(suite.role.key, suite)
    return list(firsts.values())
