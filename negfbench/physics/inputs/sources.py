"""Tell a case's name from a case file, a .npz file and a FCIDUMP file."""

import os
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...host.files import user_path
from ...model.hartree_fock import hartree_fock
from ...model.system import System, changed, in_spin_orbitals
from ...model.validation import basis_size
from ...registry.loading import cases, registry
from ...registry.problem import Setup
from .arrays import read_npz
from .case_file import read_case_file, read_case_system
from .fcidump import read_fcidump
from .job import Job, Start, awaiting_state, build_case


def source_name(source: str) -> str:
    """Return the name for the results of this source."""
    return source if source in cases() else Path(source.removesuffix(".gz")).stem


def _kind(source: str) -> str:
    if source in cases() or not (os.path.exists(source) or "." in source or os.sep in source):
        return "case"
    return {".toml": "case file", ".npz": "arrays"}.get(Path(source).suffix.lower(), "fcidump")


def holds_integrals(source: str) -> bool:
    return _kind(source) in ("arrays", "fcidump")


class Reading(NamedTuple):
    """How to read a file of integrals."""

    symmetry: int | None = None
    order: str | None = None
    spin_orbitals: bool = False
    spinors: bool = False
    spin: int | None = None


def _refuse_misplaced(source: str, size: int | None, reading: Reading) -> None:
    if size is not None and _kind(source) != "case":
        raise InputError(f"--size is for named cases, and {source} is not one")
    for name, value in reading._asdict().items():
        if value is not None and value is not False and not holds_integrals(source):
            raise InputError(f"--{name.replace('_', '-')} is for FCIDUMP and .npz files, and {source} is not one")


def load_system(source: str, reading: Reading) -> System:
    _refuse_misplaced(source, None, reading)
    if _kind(source) == "case":
        return load_job(source, None, reading).start(False).setup.system
    if _kind(source) == "case file":
        return read_case_system(user_path(source))
    symmetry, order, spin_orbitals, spinors, spin = reading
    if _kind(source) == "arrays":
        system = read_npz(source, symmetry=symmetry, order=order, spin_orbitals=spin_orbitals or spinors)
    else:
        spin_orbitals = spin_orbitals or spin is not None
        system = read_fcidump(source, symmetry=symmetry, order=order, spin_orbitals=spin_orbitals, spinors=spinors)
    if spin is None:
        return system
    return changed(system, spin=spin) if system.spin_orbitals else in_spin_orbitals(system, spin=spin)


def load_job(source: str, size: int | None, reading: Reading) -> Job:
    _refuse_misplaced(source, size, reading)
    name = source_name(source)
    if _kind(source) == "case":
        case = registry().find("case", source)
        size = case.size if size is None else basis_size("--size", size)
        return Job(
            name=name,
            size=size,
            start=lambda _: Start(build_case(case, size)),
            grid=(case.dt, case.steps),
            has_cells=lambda: bool(case.build(case.size).system.cells),
            keeps_gkba=case.keeps_gkba,
        )
    if _kind(source) == "case file":
        return read_case_file(user_path(source))
    system = load_system(source, reading)

    def start(correlated: bool) -> Start:
        if correlated:
            return awaiting_state(system)
        ground = hartree_fock(system)
        return Start(Setup(system=system, rho0=ground.rho), ground)

    return Job(
        name=name,
        size=system.size,
        start=start,
        observables=dict(system.operators),
        has_cells=lambda: bool(system.cells),
    )
