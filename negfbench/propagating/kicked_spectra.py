"""The absorption spectra of a job: one for each kick, measured from the run without any, and their mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..inputs.schedule import Kick
from ..model.frequencies import level_spread
from ..model.validation import Array
from .absorption import kick_doubts
from .belonging import require_reference_of
from .lines import blurred, merged, mostly_unresolved, no_lines
from .observables import of_kick
from .response import GO_ON, MOST_EMISSION, Doubt, Response
from .trajectory import RESPONSE, UNPHYSICAL, Trajectory, is_physical

AXES = {"x", "y", "z"}
# Lines of two directions are one in their mean if their phases part by less than this in the whole run.
SAME_PHASE = 0.3
MOST_NAMED = 3


@dataclass
class Spectra:
    observables: dict[str, Array] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)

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
        return Spectra({"absorption_lines": no_lines()}, [Doubt(UNPHYSICAL)])
    try:
        for run in kicked:
            require_reference_of(run, unkicked)
    except InputError as refusal:
        return Spectra(doubts=[Doubt(f"there is no spectrum: {refusal}", "run both again with --force")])
    responses = [_response(kicked[number], unkicked, kick, number) for number, kick in enumerate(kicks.values())]
    if (responses[0].delays > 0).sum() < 3:
        return Spectra(doubts=[Doubt("there is no spectrum, as the run ends within three points of the kick")])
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
    """A state at rest only absorbs, so a faint negative line is the fit's own. A strong one is kept, with a doubt."""
    strengths = response.lines[:, 1]
    is_noise = is_at_rest & (strengths < 0) & (-strengths <= MOST_EMISSION * strengths.max(initial=0))
    return response.lines[~is_noise]


def _doubts(run: Trajectory, kick: Kick, response: Response) -> list[Doubt]:
    if of_settings := kick_doubts(run, response.spacing, kick.operator, kick.strength) + response.width_doubts():
        return [Doubt(each) for each in of_settings]
    if doubt := response.doubt():
        return [doubt]
    is_resolved = len(response.lines) and not mostly_unresolved(response.lines)
    return [] if is_resolved else [Doubt("most of the strength is in lines that are not resolved", GO_ON)]


def _blur(response: Response) -> list[Doubt]:
    near = list(dict.fromkeys(f"{line.energy:.2g}" for line in blurred(response.lines)))
    listed = ", ".join(near[:MOST_NAMED]) + (" and more" if len(near) > MOST_NAMED else "")
    return [Doubt(f"the bright lines near ω = {listed} are not sharp yet", GO_ON)] if near else []


def _mean(observables: Mapping[str, Array], duration: float) -> dict[str, Array]:
    """Return the spectrum of molecules that point in all directions, (S_x + S_y + S_z) / 3."""
    curves, tables = (
        [observables[of_kick(kind, axis)] for axis in sorted(AXES)] for kind in ("absorption", "absorption_lines")
    )
    thirds = np.concatenate(tables) / [1, 3, 1, 3, 1]
    return {"absorption": np.mean(curves, axis=0), "absorption_lines": merged(thirds, SAME_PHASE / duration)}
