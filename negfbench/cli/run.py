"""Propagate a case, a case file or your own integrals, and save the run as HDF5, CSV and plots."""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import PhysicsWarning, unknown_name
from ..host.team import Team
from ..host.threads import fair_threads
from ..inputs.job import Job
from ..inputs.sources import is_case_file, load_job, source_name
from ..model.validation import finite_number
from ..propagating.driver import DEFAULT_PROPAGATOR, prepare_kernel
from ..propagating.health import BlowUp, doubts
from ..propagating.observables import observe
from ..propagating.posing import pose
from ..propagating.stepping import Propagation
from ..propagating.trajectory import Run
from ..registry.loading import cases, registry
from ..registry.problem import Problem
from ..registry.records import Propagator
from ..reporting.run_report import run_summary, summary_table, write_run_files
from ..storing.checkpoints import Stopped, run_with_journal
from ..storing.hdf5 import load_run
from ..storing.resuming import resume
from .console import Failed, add_file_options, add_overwrite_options, names, output_paths, progress_line, saved, show

NUMERICS = ("dt", "steps", "stride", "kernel")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a name from `negfbench plugins`, or a .toml, FCIDUMP or .npz file")
    add("--steps", type=int, metavar="N")
    add("--dt", type=float, metavar="X")
    add("--stride", type=int, metavar="N", help="keep every N-th step")
    add("--kernel", metavar="K", help="a kernel's name, or auto for the fastest (default: gemm)")
    add("--propagator", type=names, metavar="P,Q", help=f"several are overlaid (default: {DEFAULT_PROPAGATOR})")
    add("--option", type=_option, action="append", default=[], metavar="KEY=VALUE", help="a propagator's own setting")
    add("--size", type=int, metavar="N", help="basis size N_b of a named case")
    add_file_options(parser)
    add("--out", type=Path, metavar="FILE.h5", help="default: CASE.h5; CSV and plots go beside it")
    add("--checkpoint-every", type=float, metavar="S", help="seconds between saves (default: 2, more if they are slow)")
    add_overwrite_options(parser)
    parser.set_defaults(shared=True)


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, got {text!r}")
    for convert in (int, float):
        try:
            return key, convert(value)
        except ValueError:
            continue
    return key, {"true": True, "false": False}.get(value, value)


@dataclass(frozen=True)
class Plan:
    problem: Problem
    propagator: Propagator
    kernel: str | None
    stride: int
    path: Path
    earlier: Run | None


def run(arguments: argparse.Namespace) -> int:
    team = Team(arguments.comm)
    if arguments.checkpoint_every is not None:
        finite_number("--checkpoint-every", arguments.checkpoint_every)
    with fair_threads(team):
        job, plans, stem = _plan(arguments, team)
        runs, blow_ups = [], []
        for plan in plans:
            try:
                runs.append(_execute(plan, job, arguments.checkpoint_every))
            except BlowUp as blow_up:
                runs.append(blow_up.run)
                blow_ups.append(f"{plan.propagator.name}: {blow_up}; {plan.path} holds the run up to there")
    if team.rank == 0:
        paths = write_run_files(runs, [plan.path for plan in plans], stem)
        for each in runs:
            for doubt in doubts(each):
                warnings.warn(f"{each.settings['propagator']}: {doubt}", PhysicsWarning, stacklevel=1)
        notes, data = list(job.setup.system.notes), {"runs": [run_summary(each) for each in runs]}
        facts: dict[str, Any] = {"notes": notes, "files": [str(path) for path in paths]}
        if job.ground_state:
            facts["hartree_fock_energy"] = job.ground_state.energy
            notes.append(f"Hartree-Fock energy {job.ground_state.energy:.10f}, a stable minimum")
        show(arguments, data | facts, [*filter(None, ["\n".join(notes)]), summary_table(job.name, runs), saved(paths)])
    if blow_ups:
        raise Failed("; ".join(blow_ups))
    return 0


def _plan(arguments: argparse.Namespace, team: Team) -> tuple[Job, list[Plan], Path]:
    """Validate every run before the first one starts."""
    source, several = arguments.case, list(dict.fromkeys(arguments.propagator or []))
    tags = [f"-{name}" for name in several] if len(several) > 1 else [""]
    stem, paths, exists = output_paths(arguments, source_name(source), ".h5", team, tags, protected=Path(source))
    # What is not said again is taken from the run that is resumed. A case file says it all again.
    stored = [
        load_run(path).settings if arguments.resume and there else {} for path, there in zip(paths, exists, strict=True)
    ]
    inherited = [{} if is_case_file(source) else settings for settings in stored]
    size = inherited[0].get("size") if arguments.size is None and source in cases() else arguments.size
    job = load_job(source, size, arguments.symmetry, arguments.order, arguments.dt)
    usual = inherited[0].get("propagator") or job.numerics.get("propagator", DEFAULT_PROPAGATOR)
    propagators: list[Propagator] = [registry().find("propagator", name) for name in several or [usual]]
    given = {name: value for name in NUMERICS if (value := getattr(arguments, name)) is not None}
    known_options = {option for propagator in propagators for option in propagator.options}
    for option, _ in arguments.option:
        if option not in known_options:
            raise unknown_name("propagator option", option, known_options)

    plans = []
    for propagator, path, settings, resumed in zip(propagators, paths, inherited, stored, strict=True):
        numerics = {**job.numerics, **settings, **given}
        options, kernel = dict(numerics.get("options", {})), numerics.get("kernel")
        if propagator.name != numerics.get("propagator", DEFAULT_PROPAGATOR):
            # These were chosen for another propagator.
            options = {key: value for key, value in options.items() if key in propagator.options}
            kernel = kernel if propagator.takes_kernel else given.get("kernel")
        if not propagator.takes_kernel and any(other.takes_kernel for other in propagators):
            kernel = None
        options |= {key: value for key, value in arguments.option if key in propagator.options}
        stride = numerics.get("stride", 1)
        problem = pose(job.setup, numerics["dt"], numerics["steps"], propagator, options, stride, team)
        problem, earlier = resume(problem, propagator, stride, path) if resumed else (problem, None)
        plans.append(Plan(problem, propagator, kernel, stride, path, earlier))
    if "kernel" in given and given["kernel"] != "auto":
        registry().find("kernel", given["kernel"])
    return job, plans, stem


def _execute(plan: Plan, job: Job, interval: float | None) -> Run:
    sigma = prepare_kernel(plan.propagator, plan.kernel, plan.problem)
    propagation = Propagation(plan.problem, plan.propagator, sigma, plan.stride, plan.earlier)
    observer = partial(observe, operators=job.observables, kick=job.kick)
    try:
        with progress_line(f"{job.name}, {plan.propagator.name}", quiet=plan.problem.team.rank > 0) as progress:
            return run_with_journal(propagation, plan.path, observer, progress, interval)
    except Stopped as stop:
        raise Failed(f"{stop}; {plan.path} holds the run so far, and --resume goes on", 128 + stop.number) from None
    except OSError as error:
        cause = error.strerror or error
        raise Failed(
            f"cannot write {plan.path}: {cause}; any earlier checkpoint is intact, and --resume goes on"
        ) from None
