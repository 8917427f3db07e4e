"""Verified benchmarks of second-Born self-energy kernels, NEGF time propagation, and operations of your own.

The names listed here, in `negfbench.toolkit` and in `negfbench.tracking` are public. All other modules may change.
"""

from .api import check, measure, profile, versus
from .errors import InputError, PhysicsWarning, Unsupported
from .harness.page import figures, write_report
from .harness.results.comparison import compare
from .harness.results.file import Results, load_results
from .model.hartree_fock import hartree_fock
from .model.interactions import Diagonal, General, Interaction, Symmetric
from .model.state import State, load_state
from .model.system import System, in_spin_orbitals
from .physics.inputs.arrays import read_npz
from .physics.inputs.fcidump import read_fcidump
from .physics.inputs.pyscf_bridge import from_pyscf
from .physics.run.health import BlowUp
from .physics.run.job import run_case
from .physics.run.preparing import equilibrium
from .physics.run.propagate import propagate
from .physics.run.run import Run, load_run
from .physics.sigma.choosing import self_energy
from .physics.spectra.absorption import absorption_lines, absorption_spectrum
from .physics.spectra.two_time import green_function, photoemission, spectral_function, spectral_lines
from .registry.hookspecs import hookimpl
from .registry.in_process import register
from .registry.loading import benchmarks, cases, kernels, propagators
from .registry.problem import Preparation, Problem, Setup, Steps
from .registry.record import Benchmark
from .registry.records import Case, Kernel, Propagator

__all__ = [
    "Benchmark",
    "BlowUp",
    "Case",
    "Diagonal",
    "General",
    "InputError",
    "Interaction",
    "Kernel",
    "PhysicsWarning",
    "Preparation",
    "Problem",
    "Propagator",
    "Results",
    "Run",
    "Setup",
    "State",
    "Steps",
    "Symmetric",
    "System",
    "Unsupported",
    "absorption_lines",
    "absorption_spectrum",
    "benchmarks",
    "cases",
    "check",
    "compare",
    "equilibrium",
    "figures",
    "from_pyscf",
    "green_function",
    "hartree_fock",
    "hookimpl",
    "in_spin_orbitals",
    "kernels",
    "load_results",
    "load_run",
    "load_state",
    "measure",
    "photoemission",
    "profile",
    "propagate",
    "propagators",
    "read_fcidump",
    "read_npz",
    "register",
    "run_case",
    "self_energy",
    "spectral_function",
    "spectral_lines",
    "versus",
    "write_report",
]
