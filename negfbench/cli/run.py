"""Propagate a case, a case file or your own integrals, and save the run as HDF5, CSV and plots."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..display import Table, duration
from ..errors import Failed
from ..host.files import user_path
from ..host.ranks import Team
from ..physics.run.health import dropped_share
from ..physics.run.job import FinishedJob, run_job
from ..physics.run.problems import MOST_PHASE, SHORTEST_STEP
from ..physics.run.run import Run
from ..physics.run.settings import JobRequest, Saving, given_settings
from ..physics.sigma.kernels import DEFAULT_KERNEL
from ..physics.spectra.lines import Line, line_entries, lines_of
from ..physics.spectra.observables import line_tables, names_of_lines
from ..physics.spectra.two_time import first_ionisation
from ..physics.trajectory import approximate_mark, solver_name
from ..registry.loading import propagators
from ..registry.options import untyped_value
from .console import (
    add_file_options,
    add_overwrite_options,
    file_reading,
    names,
    names_or_files,
    prints_to_stderr,
    saved,
    show,
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a name from `negfbench plugins`, or a .toml, FCIDUMP or .npz file")
    length = parser.add_mutually_exclusive_group().add_argument
    length("--until", type=float, metavar="T", help="the end (default: the case's own, or when the run has its answer)")
    length("--steps", type=int, metavar="N", help="the number of time steps, in place of --until")
    add("--dt", type=float, metavar="X", help="the time step (default: the case's own, or one that resolves the run)")
    add("--stride", type=int, metavar="N", help="keep every N-th step")
    add("--switch-on", type=_duration, metavar="T", help="switch correlations on slowly, over this time")
    start = parser.add_mutually_exclusive_group().add_argument
    text = "start from the propagator's correlated state, with any options such as beta=20; false starts suddenly"
    start("--equilibrium", type=_start, nargs="?", const={}, action=_Merge, metavar="KEY=VALUE,...", help=text)
    start("--state", metavar="FILE.h5", help="start from a saved state")
    add("--kernel", metavar="K", help=f"a kernel's name or file, or auto for the fastest (default: {DEFAULT_KERNEL})")
    text = "a name or file, with any :OPTION=VALUE; several are overlaid (default: one that stays physical)"
    add("--propagator", type=names_or_files, metavar="P,Q", help=text)
    add(
        "--diagram",
        type=names,
        metavar="A,B",
        help="second-born, gw, t-matrix or dsl; several are overlaid (default: the solver's or state's own)",
    )
    add("--option", type=_option, action="append", default=[], metavar="KEY=VALUE", help="a propagator's own setting")
    add("--size", type=int, metavar="N", help="basis size N_b of a named case")
    add_file_options(parser)
    add("--out", type=user_path, metavar="FILE.h5", help="default: CASE.h5; CSV and plots go beside it")
    add("--checkpoint-every", type=float, metavar="S", help="seconds between saves (default: 2, more if they are slow)")
    add_overwrite_options(parser)
    parser.set_defaults(shared=True)


def _duration(text: str) -> float:
    try:
        if SHORTEST_STEP <= float(text) <= MOST_PHASE:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a positive time such as 5, got {text!r}")


class _Merge(argparse.Action):
    """An action by which a repeated flag adds to its earlier options."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: str | None = None) -> None:
        setattr(namespace, self.dest, values if values is False else (getattr(namespace, self.dest) or {}) | values)


def _start(text: str) -> dict[str, Any] | bool:
    if text in ("true", "false"):
        return {} if text == "true" else False
    return dict(_option(each.strip()) for each in text.split(","))


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, got {text!r}")
    return key, untyped_value(value)


def run_summary(run: Run) -> dict[str, Any]:
    summary = {
        **run.settings,
        "particle_number": float(run.particle_number[-1]),
        "particle_number_drift": float(np.ptp(run.particle_number)),
        "energy": float(run.energy[-1]),
        "correlation_energy": float(run.correlation_energy[-1]),
        "energy_drift": run.energy_drift,
    }
    for name in names_of_lines([run]):
        summary[name] = [line._asdict() for line in lines_of(run.observables[name])]
    summary |= _dropped(run)
    if line := _ionisation(run):
        summary["ionisation_energy"] = line.energy
    return summary


def _dropped(run: Run) -> dict[str, float]:
    """Return the share of Σ that the run has left out, if any, under its propagator's own name for it."""
    solver = propagators().get(run.settings["propagator"])
    if not (solver and solver.truncation) or (share := dropped_share(run, solver)) is None:
        return {}
    return {solver.truncation[0]: share}


def _ionisation(run: Run) -> Line | None:
    """Return the run's first ionisation line, or None if it has none that is resolved."""
    stored = run.observables
    line = first_ionisation(stored["removal_lines"], stored["addition_lines"]) if "removal_lines" in stored else None
    return line if line and line.resolved else None


def summary_table(name: str, runs: Sequence[Run]) -> Table:
    columns = []
    for run in runs:
        facts = run_summary(run)
        chosen = " (auto)" if facts["kernel_selection"] else ""
        columns.append(
            {
                "equations": ", ".join(filter(None, [facts["equations"], facts["diagram"]])),
                "kernel": f"{run.kernel or 'none'}{chosen}{approximate_mark(facts)}",
                "steps": f"{facts['steps_done']} of dt = {facts['dt']:g}",
                "wall time": duration(facts["seconds"]).text,
                "particle number": f"{facts['particle_number']:.10f}",
                "particle number drift": f"{facts['particle_number_drift']:.1e}",
                "final energy": f"{facts['energy']:.10f}",
                "final correlation energy": f"{facts['correlation_energy']:.10f}",
                "energy change (driven)" if facts["driven"] else "energy drift": f"{run.energy_drift:.1e}",
            }
        )
    if any("kernel_error" in run.settings for run in runs):
        for column, run in zip(columns, runs, strict=True):
            column["error of Σ, estimated"] = f"{run.settings.get('kernel_error', 0):.1g}"
    if any(map(_dropped, runs)):
        for column, run in zip(columns, runs, strict=True):
            column["Σ at the cut, of its peak"] = f"{sum(_dropped(run).values()):.1g}"
    if any("removal_lines" in run.observables for run in runs):
        for column, run in zip(columns, runs, strict=True):
            line, absent = _ionisation(run), "not resolved" if "removal_lines" in run.observables else ""
            column["first ionisation energy"] = line_entries(line)[0].text if line else absent
    if len(runs) > 1:
        yardstick = runs[-1]
        for column, run in zip(columns, runs, strict=True):
            # A default grid may differ from one solver to the next.
            longest = max(each.times[-1] for each in runs)
            one, other = (np.round(each.times / (longest or 1), 11) for each in (run, yardstick))
            _, ours, theirs = np.intersect1d(one, other, return_indices=True)
            distance = np.abs(run.rho[ours] - yardstick.rho[theirs]).max()
            is_whole = min(run.times[-1], yardstick.times[-1]) >= (1 - 1e-9) * longest
            until = "" if is_whole else f", to t = {run.times[ours[-1]]:g} only"
            column[f"max Δρ from {solver_name(yardstick.settings)}"] = f"{distance:.1e}" + until
    first = runs[0].settings
    basis = " spin orbitals" if "spin_orbitals" in first else ""
    title = f"{name}: N_b = {first['size']}{basis}, {first['interaction']} interaction"
    title += f", N↑ − N↓ = {first['spin']}" if first.get("spin") is not None else ""
    title += f", {first['ranks']} ranks" if first["ranks"] > 1 else ""
    rows = [[item, *(column[item] for column in columns)] for item in columns[0]]
    return Table(title, ["propagator", *(solver_name(run.settings) for run in runs)], rows)


def run(arguments: argparse.Namespace) -> int:
    request = _request(arguments)
    with prints_to_stderr(arguments.json):
        job = run_job(request, progress=True)
    if request.team.rank == 0:
        _report(arguments, job)
    if job.blow_ups:
        causes = (f"{plan.label}: {blow_up}; {plan.path} holds the run up to there" for plan, blow_up in job.blow_ups)
        raise Failed("; ".join(causes))
    return 0


def _request(arguments: argparse.Namespace) -> JobRequest:
    names = ("steps", "until", "dt", "stride", "switch_on", "equilibrium", "state", "kernel")
    saving = {name: getattr(arguments, name) for name in ("out", "resume", "force", "checkpoint_every")}
    return JobRequest(
        case=arguments.case,
        size=arguments.size,
        reading=file_reading(arguments),
        propagators=arguments.propagator or [],
        diagrams=arguments.diagram or [],
        given=given_settings(**{name: getattr(arguments, name) for name in names}, options=dict(arguments.option)),
        saving=Saving(**saving, is_numbered=True),
        team=Team(arguments.comm),
    )


def _report(arguments: argparse.Namespace, job: FinishedJob) -> None:
    facts: dict[str, Any] = {"runs": [run_summary(each) for each in job.runs], "notes": job.notes}
    facts["files"] = [str(path) for path in job.files]
    if job.hartree_fock_energy is not None:
        facts["hartree_fock_energy"] = job.hartree_fock_energy
    notes = ["\n".join(job.notes)] if job.notes else []
    show(arguments, facts, [*notes, summary_table(job.name, job.runs), *line_tables(job.runs), saved(job.files)])
