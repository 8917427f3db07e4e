"""Tell a case's name from a case file, a .npz file and a FCIDUMP file."""

import os
from pathlib import Path

from ..errors import InputError
from ..model.hartree_fock import hartree_fock
from ..model.system import System
from ..model.validation import whole_number
from ..registry.loading import cases, registry
from ..registry.problem import Setup
from .arrays import read_npz
from .casefile import read_case_file, read_case_system
from .fcidump import read_fcidump
from .job import DEFAULT_STEPS, Job, resolving_step


def source_name(source: str) -> str:
    """What to call results of this source."""
    return source if source in cases() else Path(source.removesuffix(".gz")).stem


def is_case_file(source: str) -> bool:
    return source.lower().endswith(".toml")


def _is_file(source: str) -> bool:
    return source not in cases() and (os.path.exists(source) or "." in source or os.sep in source)


def _refuse_misplaced(source: str, size: int | None, symmetry: int | None, order: str | None) -> None:
    kind = "case" if not _is_file(source) else Path(source).suffix.lower()
    for option, value, fits, owner in (
        ("--size", size, kind == "case", "named cases"),
        ("--order", order, kind == ".npz", ".npz files"),
        ("--symmetry", symmetry, kind not in ("case", ".npz", ".toml"), "FCIDUMP files"),
    ):
        if value is not None and not fits:
            raise InputError(f"{option} is for {owner}, and {source} is not one")


def load_system(source: str, symmetry: int | None = None, order: str | None = None) -> System:
    _refuse_misplaced(source, None, symmetry, order)
    if not _is_file(source):
        return load_job(source).setup.system
    if is_case_file(source):
        return read_case_system(Path(source))
    return read_npz(source, order=order) if source.lower().endswith(".npz") else read_fcidump(source, symmetry=symmetry)


def load_job(
    source: str, size: int | None = None, symmetry: int | None = None, order: str | None = None, dt: float | None = None
) -> Job:
    """`dt` is the user's override, which a case file needs because its kicks are one step wide."""
    _refuse_misplaced(source, size, symmetry, order)
    name = source_name(source)
    if not _is_file(source):
        case = registry().find("case", source)
        setup = case.build(case.size if size is None else whole_number("--size", size))
        return Job(name=name, setup=setup, numerics={"dt": case.dt, "steps": case.steps})
    if is_case_file(source):
        return read_case_file(Path(source), dt)
    system = load_system(source, symmetry, order)
    ground = hartree_fock(system)
    numerics = {"dt": resolving_step(system.h + system.interaction.mean_field(ground.rho)), "steps": DEFAULT_STEPS}
    setup = Setup(system=system, rho0=ground.rho)
    return Job(name=name, setup=setup, numerics=numerics, observables=dict(system.operators), ground_state=ground)
