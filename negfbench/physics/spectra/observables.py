"""What a job derives from its runs and stores with them: operators, spectra, and their tables of lines."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...display import Number, Table
from ...errors import InputError
from ...model.identity import same
from ...model.interactions import Diagonal, level_spread
from ...model.spin import pairs_spins
from ...model.validation import Array
from ...registry.problem import Problem
from ..inputs.schedule import Kick, Schedule
from ..trajectory import RESPONSE, UNPHYSICAL, Trajectory, is_physical, require_reference_of, solver_name
from .absorption import GO_ON, MOST_EMISSION, Response, SpectrumDoubt, kick_doubts
from .lines import Line, blurred, line_entries, lines_of, merged, mostly_unresolved, no_lines, resolved
from .two_time import THERMAL, first_ionisation, has_two_times, spectral_function, thermal_lines, two_time_lines

SPECTRA = {"absorption": ("absorption_lines",), "spectral_function": ("removal_lines", "addition_lines")}
"""Observables with the two columns ω and value, each with its tables of lines. All others follow the run's times."""
LINES = tuple(name for names in SPECTRA.values() for name in names)
# A kick that changes ρ by less leaves the lines of the state as they were.
WEAK_KICK = 0.01

AXES = {"x", "y", "z"}
# Lines of two directions are one in their mean if their phases part by less than this in the whole run.
SAME_PHASE = 0.3
MOST_NAMED = 3

MOST_LINES = 8
# Lines of different runs share a row if they are closer than this share of their energy.
SAME_LINE = 0.15


def of_kick(kind: str, kick: str) -> str:
    """Return the name of a spectrum or of its lines, where it belongs to one of several kicks."""
    return f"{kind} <{kick}>" if kick else kind


def kind_and_kick(name: str) -> tuple[str, str]:
    """Split a name that `of_kick` gave into its kind and its kick."""
    kind, _, kick = name.partition(" <")
    return kind, kick.removesuffix(">")


def observe(run: Trajectory, operators: Mapping[str, Array], problem: Problem) -> dict[str, Array]:
    """Return the run's observables. Operators go by their names in angle brackets, which cannot clash with ours."""
    found = {"occupations": run.occupations, "natural_occupations": run.natural_occupations}
    if problem.system.spin_orbitals and pairs_spins(problem.system.operators):
        up, down = np.split(run.occupations, 2, axis=1)
        found["magnetisation"] = up - down
    found |= {f"<{name}>": run.expectation(matrix) for name, matrix in operators.items()}
    found |= two_time_observables(run)
    if problem.initial and problem.initial.kind == THERMAL and _stays_at_rest(problem) and is_physical(run):
        of_state = {f"{part}_lines": thermal_lines(problem.initial, part) for part in ("removal", "addition")}
        # Only a long run knows them better.
        found |= of_state if _ionisation_error(of_state) <= _ionisation_error(found) else {}
    return found


def transport(problem: Problem, schedule: Schedule, times: Array, rho: Array, energy: Array) -> dict[str, Array]:
    """Return the current of a lattice, and for one on-site U the mean double occupancy, from the correlation `energy`:

        ⟨n↑ n↓⟩ = Σ_i ρ_ii² / N + E_corr / (λ U N).

    Where λ = 0 the correlations have no energy, and are left out.
    """
    found, interaction = dict[str, Array](), problem.system.interaction
    if bonds := schedule.bonds:
        currents = [bonds.current(each, schedule.vector_potential(t)) for t, each in zip(times, rho, strict=True)]
        found |= {f"current_{axis}": values for axis, values in zip("xy", np.transpose(currents), strict=False)}
    if isinstance(interaction, Diagonal) and interaction.U[0] and not np.ptp(interaction.U):
        strengths = interaction.U.sum() * np.array([problem.coupling(t) for t in times])
        correlated = np.divide(energy, strengths, out=np.zeros(len(times)), where=strengths != 0)
        found["double_occupancy"] = np.mean(rho.diagonal(0, 1, 2).real ** 2, axis=1) + correlated
    return found


def two_time_observables(run: Trajectory) -> dict[str, Array]:
    if not has_two_times(run):
        return {}
    lines = {f"{part}_lines": two_time_lines(run, part) for part in ("removal", "addition")}
    return {"spectral_function": np.transpose(spectral_function(run)), **lines}


def _stays_at_rest(problem: Problem) -> bool:
    assert problem.initial
    is_driven = problem.drive or problem.ramp or not same(problem.initial.physics.get("h"), problem.system.h)
    return not is_driven and bool(np.abs(problem.rho0 - problem.initial.rho).max() < WEAK_KICK)


def _ionisation_error(tables: Mapping[str, Array]) -> float:
    line = first_ionisation(tables["removal_lines"], tables["addition_lines"]) if "removal_lines" in tables else None
    return line.energy_error if line and line.resolved else math.inf


@dataclass
class Spectra:
    observables: dict[str, Array] = field(default_factory=dict)
    doubts: list[SpectrumDoubt] = field(default_factory=list)

    @property
    def needs_more_time(self) -> bool:
        """Whether a longer run would mend all that is in doubt."""
        return bool(self.doubts) and all(doubt.mend == GO_ON for doubt in self.doubts)


def kicked_spectra(
    runs: Sequence[Trajectory], kicks: Mapping[str, Kick], is_at_rest: bool, must_be_sharp: bool
) -> Spectra:
    """Return the spectra, from the run of each kick and then the one without any."""
    *kicked, unkicked = runs
    if not all(map(is_physical, runs)):
        return Spectra({"absorption_lines": no_lines()}, [SpectrumDoubt(UNPHYSICAL)])
    try:
        for run in kicked:
            require_reference_of(run, unkicked)
    except InputError as refusal:
        return Spectra(doubts=[SpectrumDoubt(f"there is no spectrum: {refusal}", "run both again with --force")])
    responses = [_response(kicked[number], unkicked, kick, number) for number, kick in enumerate(kicks.values())]
    if (responses[0].delays > 0).sum() < 3:
        return Spectra(doubts=[SpectrumDoubt("there is no spectrum, as the run ends within three points of the kick")])
    spectra, names = Spectra(), list(kicks) if len(kicks) > 1 else [""]
    for name, kick, run, response in zip(names, kicks.values(), kicked, responses, strict=True):
        spectra.observables[of_kick("absorption", name)] = np.transpose(response.curve)
        spectra.observables[of_kick("absorption_lines", name)] = _lines(response, is_at_rest)
        # One direction may well be dark.
        if not response.is_absent or all(each.is_absent for each in responses):
            prefix = f"with the kick {name}, " if name else ""
            doubts = _doubts(run, kick, response) or (_blur(response) if must_be_sharp else [])
            spectra.doubts += [doubt._replace(cause=prefix + doubt.cause) for doubt in doubts]
    if kicks.keys() == AXES:
        spectra.observables = _mean(spectra.observables, float(unkicked.times[-1])) | spectra.observables
    return spectra


def _response(run: Trajectory, unkicked: Trajectory, kick: Kick, number: int) -> Response:
    dt = run.settings["dt"]
    if RESPONSE in run.extras and RESPONSE in unkicked.extras:
        spacing, signals = dt, [np.atleast_2d(each.extras[RESPONSE].T)[number] for each in (run, unkicked)]
    else:
        spacing, signals = dt * run.settings["stride"], [each.expectation(kick.operator) for each in (run, unkicked)]
    shared = min(map(len, signals))
    values = signals[0][:shared] - signals[1][:shared]
    shape = {"strength": kick.strength, "time": kick.time, "width": kick.width_at(dt)}
    return Response(values=values, spacing=spacing, spread=level_spread(kick.operator), **shape)


def _lines(response: Response, is_at_rest: bool) -> Array:
    """Return the lines, less faint negative ones at rest, as such a state only absorbs. Strong ones stay, in doubt."""
    strengths = response.lines[:, 1]
    is_noise = is_at_rest & (strengths < 0) & (-strengths <= MOST_EMISSION * strengths.max(initial=0))
    return response.lines[~is_noise]


def _doubts(run: Trajectory, kick: Kick, response: Response) -> list[SpectrumDoubt]:
    if of_settings := kick_doubts(run, response.spacing, kick.operator, kick.strength) + response.width_doubts():
        return [SpectrumDoubt(each) for each in of_settings]
    if doubt := response.doubt():
        return [doubt]
    is_resolved = len(response.lines) and not mostly_unresolved(response.lines)
    return [] if is_resolved else [SpectrumDoubt("most of the strength is in lines that are not resolved", GO_ON)]


def _blur(response: Response) -> list[SpectrumDoubt]:
    near = list(dict.fromkeys(f"{line.energy:.2g}" for line in blurred(response.lines)))
    listed = ", ".join(near[:MOST_NAMED]) + (" and more" if len(near) > MOST_NAMED else "")
    return [SpectrumDoubt(f"the bright lines near ω = {listed} are not sharp yet", GO_ON)] if near else []


def _mean(observables: Mapping[str, Array], duration: float) -> dict[str, Array]:
    """Return the spectrum of molecules that point in all directions, (S_x + S_y + S_z) / 3."""
    curves, tables = (
        [observables[of_kick(kind, axis)] for axis in sorted(AXES)] for kind in ("absorption", "absorption_lines")
    )
    thirds = np.concatenate(tables) / [1, 3, 1, 3, 1]
    return {"absorption": np.mean(curves, axis=0), "absorption_lines": merged(thirds, SAME_PHASE / duration)}


def names_of_lines(runs: Sequence[Trajectory]) -> list[str]:
    names = dict.fromkeys(name for run in runs for name in run.observables if kind_and_kick(name)[0] in LINES)
    return sorted(names, key=lambda name: (LINES.index(kind_and_kick(name)[0]), name in LINES))


def line_tables(runs: Sequence[Trajectory]) -> list[Table]:
    """Return tables of the strongest lines of each kind, with the runs side by side."""
    tables = []
    for name in names_of_lines(runs):
        kind, kick = kind_and_kick(name)
        having = [run for run in runs if name in run.observables]
        if not any(len(resolved(run.observables[name])) for run in having):
            continue
        noun = "strength" if kind == "absorption_lines" else "weight"
        headers = [header for run in having for header in (f"{solver_name(run.settings)}: energy", noun)]
        rows = _side_by_side([run.observables[name] for run in having])
        is_mean = kind == "absorption_lines" and "kicks" in having[0].settings
        whose = f" of the kick {kick}" if kick else " of the mean over x, y and z" if is_mean else ""
        tables.append(
            Table(f"The strongest {kind.replace('_', ' ')}{whose}, with the errors of their fit", headers, rows)
        )
    return tables


def _side_by_side(tables: Sequence[Array]) -> list[list[Number]]:
    """Return rows that match the lines of the runs by energy. Each run's strongest line takes its row first."""
    rows: list[dict[int, Line]] = []
    for column, table in enumerate(tables):
        for line in sorted(lines_of(table), key=lambda line: -abs(line.strength))[:MOST_LINES]:
            reach = SAME_LINE * abs(line.energy)
            near = [row for row in rows if column not in row and abs(_energy(row) - line.energy) < reach]
            if near:
                min(near, key=lambda row: abs(_energy(row) - line.energy))[column] = line
            else:
                rows.append({column: line})
    blank = [Number("", None)] * 2
    return [
        [entry for column in range(len(tables)) for entry in (line_entries(row[column]) if column in row else blank)]
        for row in sorted(rows, key=_energy)
    ]


def _energy(row: dict[int, Line]) -> float:
    return next(iter(row.values())).energy
