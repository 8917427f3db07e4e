"""What `negfbench run` prints."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..display import Table, duration
from ..propagating.health import dropped_share
from ..propagating.line_tables import names_of_lines
from ..propagating.lines import Line, line_entries, lines_of
from ..propagating.run import Run
from ..propagating.trajectory import approximate_mark, solver_name
from ..propagating.two_time import first_ionisation
from ..registry.listings import propagators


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
    """If it is resolved."""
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
