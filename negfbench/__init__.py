"""Verified benchmarks of second-Born self-energy kernels, NEGF time propagation, and operations of your own.

The names listed here, in `negfbench.toolkit` and in `negfbench.tracking` are public. All other modules may change.
"""

from .api.check import check
from .api.measure import measure
from .api.versus import versus
from .errors import InputError, PhysicsWarning, Unsupported
from .evaluating.by_name import self_energy
from .inputs.arrays import read_npz
from .inputs.fcidump import read_fcidump
from .inputs.pyscf_bridge import from_pyscf
from .model.hartree_fock import hartree_fock
from .model.interactions import Diagonal, General, Interaction, Symmetric
from .model.state import State, load_state
from .model.system import System, in_spin_orbitals
from .propagating.absorption import absorption_lines, absorption_spectrum
from .propagating.health import BlowUp
from .propagating.preparing import equilibrium
from .propagating.run import Run, load_run
from .propagating.two_time import green_function, spectral_function, spectral_lines
from .registry.benchmark import Benchmark
from .registry.hookspecs import hookimpl
from .registry.in_process import register
from .registry.listings import benchmarks, cases, kernels, propagators
from .registry.problem import Preparation, Problem, Setup, Steps
from .registry.records import Case, Kernel, Propagator
from .reporting.page import figures, write_report
from .results.comparison import compare
from .results.file import Results, load_results
from .running.propagate import propagate
from .running.run_case import run_case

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
