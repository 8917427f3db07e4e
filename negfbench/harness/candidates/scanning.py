"""Turn each candidate into one for each setting of a scan: of its options, its threads, or its compiler's variables."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from ...arguments import listed
from ...errors import InputError, NotBuilt, unknown_name
from ...host.environment import COMPILER_VARIABLES, FLAG_VARIABLES
from ...registry.options import option_text, split_options
from ..results.cells import THREADS
from .finding import (
    Candidate,
    Role,
    find_candidate,
    find_candidates,
    side_by_side,
    spelled_out,
    spelled_with,
    with_assignments,
    with_distinct_labels,
)
from .provenance import build_facts

# Each has a process of its own.
MOST_SETTINGS = 64

Scan = Mapping[str, Sequence[str]]
"""The values of each name, as a user would type them."""


def scan_and_threads(given: Any, threads: Any) -> tuple[dict[str, list[str]], Any]:
    """Return a sound scan, and the threads of all that it leaves alone. Several numbers of `threads` are a scan too."""
    scan, counts = valid_scan({} if given is None else given), listed(threads)
    if THREADS in scan and counts != [1]:
        raise InputError("threads are given twice; scan them, or give one number")
    if len(counts) == 1:
        return scan, counts[0]
    return valid_scan({**scan, THREADS: counts}), 1


def valid_scan(given: Any) -> dict[str, list[str]]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"a scan gives the values of each name, as in {{'threads': [1, 2]}}, got {given!r}")
    for name, values in given.items():
        for value in listed(values):
            if not isinstance(value, str | Real | np.bool_ | PathLike | None):
                raise InputError(f"a scanned value is a number, a text, a truth value or None, got {name}={value!r}")
    scan = {name: list(dict.fromkeys(map(option_text, listed(values)))) for name, values in given.items()}
    for name, values in scan.items():
        if not values:
            raise InputError(f"the scan has no value for {name}")
        for value in values:
            if "@" in value or len(split_options(f":{name}={value}")) > 2:
                raise InputError(f"a scanned value may hold no : or @, got {name}={value}")
    if (count := math.prod(map(len, scan.values()))) > MOST_SETTINGS:
        raise InputError(f"the scan has {count} settings, which is past the limit of {MOST_SETTINGS}")
    return scan


def scanned(given: Any, role: Role, scan: Scan) -> list[Candidate]:
    """Return the candidates with each setting. A name that means nothing to one of them is left out of its settings."""
    if not scan:
        return [with_effect(each) for each in find_candidates(given, role)]
    builds = [build for entry in spelled_out(given, role) for build in _builds(entry, role, scan)]
    found = []
    for (label, _), build in zip(builds, side_by_side([build for _, build in builds]), strict=True):
        names = [name for name in scan if name == THREADS or name in role.defaults(build.plain)]
        for name in names:
            if name in build.options or (name == THREADS and build.threads):
                raise InputError(f"{label} sets {name}, which is scanned too; leave out one of the two")
        for values in product(*(scan[name] for name in names)):
            each = with_assignments(build, [f"{name}={value}" for name, value in zip(names, values, strict=True)])
            known = {**each.variables, **each.options, **({THREADS: each.threads} if each.threads else {})}
            setting = {name: known[name] for name in scan if name in known}
            found.append(replace(each, setting=setting, scanned=label if setting else ""))
    # 4 and 4.0 are one setting.
    once = {(each.scanned or id(each), id(each.plain), repr(each.setting)): each for each in reversed(found)}
    return with_distinct_labels([each for each in found if each in once.values()])


def _builds(entry: Any, role: Role, scan: Scan) -> list[tuple[str, Candidate]]:
    """Return the entry's label with a candidate for each setting of the variables that change what is compiled."""

    def built(variables: Mapping[str, str]) -> Candidate:
        assignments = [f"{name}={value}" for name, value in variables.items()]
        if not isinstance(entry, str | PathLike):
            return with_assignments(find_candidate(entry, role), assignments)
        try:
            return find_candidate(spelled_with(os.fspath(entry), assignments, role), role)
        except NotBuilt as error:
            raise NotBuilt(f"with {', '.join(assignments)}, {error}" if assignments else str(error)) from None

    first = {name: values[0] for name, values in scan.items() if name in COMPILER_VARIABLES}
    usual = _how_built(built(first)) if first else None
    names = [
        name
        for name in (first if usual else ())
        if len(scan[name]) == 1 or any(_how_built(built(first | {name: value})) != usual for value in scan[name][1:])
    ]
    builds = [built(dict(zip(names, values, strict=True))) for values in product(*(scan[name] for name in names))]
    label = os.fspath(entry) if isinstance(entry, str | PathLike) else builds[0].plugin
    return [(label, build) for build in builds]


def _how_built(candidate: Candidate) -> object:
    """Return what tells one build of the candidate from another, or None if nothing of it is compiled."""
    if candidate.checkout and candidate.checkout.is_built:
        return candidate.checkout.place
    facts = build_facts(candidate)
    return (facts["compiler"], facts.get("flags")) if "compiler" in facts else None


def with_effect(candidate: Candidate) -> Candidate:
    """Return the candidate, unless its name sets a compiler's variable that changes nothing."""
    built = _how_built(candidate) if candidate.variables else None
    for name, value in candidate.variables.items():
        is_idle = built is None
        if isinstance(built, tuple) and value.strip():
            # Without the flags, or with a compiler that always fails, the source may not even compile.
            with suppress(InputError):
                without = candidate.label.replace(
                    f":{name}={value}", f":{name}=false" * (name not in FLAG_VARIABLES), 1
                )
                is_idle = built == _how_built(find_candidate(without, candidate.role))
        if is_idle:
            raise InputError(f"{candidate.label}: {_no_effect(name)}")
    return candidate


def _no_effect(variable: str) -> str:
    takers = "C takes CC and CFLAGS, C++ CXX and CXXFLAGS, and Fortran FC and FFLAGS"
    return f"{variable} changes nothing that is compiled here; {takers}"


def given_labels(candidates: Sequence[Candidate]) -> list[str]:
    """Return the labels as they were before any scan, which is how a sweep that resumes takes them."""
    return list(dict.fromkeys(each.scanned or each.label for each in candidates))


def require_scanned(scan: Scan, candidates: Sequence[Candidate]) -> None:
    """Refuse a name that no candidate has taken, since its settings would all be the same."""
    for name in scan:
        if any(name in candidate.setting for candidate in candidates):
            continue
        if name in COMPILER_VARIABLES:
            raise InputError(_no_effect(name))
        options = {option for candidate in candidates for option in candidate.role.defaults(candidate.plain)}
        error = unknown_name("name to scan", name, [*options, THREADS, *COMPILER_VARIABLES])
        raise InputError(f"{error}. A kernel of your own states its `options` as it is registered")
