"""What a job is asked to do, by the command line or by the keywords of `run_case`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

from ..arguments import finite_number, listed, positive_number, whole_number
from ..errors import InputError
from ..host.files import user_path
from ..host.team import Team
from ..inputs.sources import Reading
from ..propagating.problems import MOST_PHASE, SHORTEST_STEP
from ..storing.outputs import SIDE_SUFFIXES, NamedOutputs


@dataclass(frozen=True, kw_only=True)
class Saving:
    out: Path | None
    resume: bool
    force: bool
    checkpoint_every: float | None
    is_numbered: bool = False
    """Whether a job without `out` writes under the next free name, as the command does, or writes nothing."""

    def __post_init__(self) -> None:
        if self.checkpoint_every is not None:
            finite_number("--checkpoint-every", self.checkpoint_every)

    @classmethod
    def checked(cls, out: str | PathLike[str] | None, resume: bool, force: bool, seconds: float | None) -> Self:
        """From the keywords of a function."""
        if out is None and (resume or seconds is not None):
            raise InputError("resume and checkpoint_every need a file; name one with `out`")
        if out is not None and user_path(out).suffix.lower() in SIDE_SUFFIXES:
            raise InputError("out names the .h5 file, not a plot or table")
        return cls(out=None if out is None else user_path(out), resume=resume, force=force, checkpoint_every=seconds)

    @property
    def has_files(self) -> bool:
        return self.out is not None or self.is_numbered

    def outputs(self, team: Team, inputs: Sequence[Path | None] = ()) -> NamedOutputs:
        return NamedOutputs(self.out, inputs, team, force=self.force, resume=self.resume)


@dataclass(frozen=True, kw_only=True)
class Request:
    case: str
    size: int | None
    reading: Reading
    propagators: list[str]
    diagrams: list[str]
    given: dict[str, Any]
    """The settings that go before those of a case file. None stands for one that was not given."""
    saving: Saving
    team: Team


def given_settings(
    steps: int | None,
    until: float | None,
    dt: float | None,
    stride: int | None,
    switch_on: float | None,
    equilibrium: Mapping[str, Any] | bool | None,
    state: str | PathLike[str] | None,
    kernel: Any,
    options: Mapping[str, Any] | None,
) -> dict[str, Any]:
    if switch_on is not None and not SHORTEST_STEP <= finite_number("switch_on", switch_on) <= MOST_PHASE:
        raise InputError(f"switch_on must be a positive time such as 5, got {switch_on!r}")
    if steps is not None and until is not None:
        raise InputError("steps and until both set the end of the run; give only one")
    equilibrium = {} if equilibrium is True else equilibrium
    for name, value in (("equilibrium", None if equilibrium is False else equilibrium), ("options", options)):
        if not isinstance(value, Mapping | None):
            raise InputError(f"{name} must be a mapping from name to value, got {value!r}")
    if isinstance(equilibrium, Mapping) and state is not None:
        raise InputError("equilibrium prepares a state, and state reads one; give only one")
    return {
        "steps": None if steps is None else whole_number("steps", steps, least=0),
        "until": None if until is None else positive_number("until", until),
        "dt": dt,
        "stride": stride,
        "switch_on": switch_on,
        "equilibrium": dict(equilibrium) if isinstance(equilibrium, Mapping) else None if state else equilibrium,
        "state": None if state is None else str(user_path(state).absolute()),
        "kernel": kernel,
        "options": dict(options or {}),
    }


def names_of(what: str, given: Any) -> list[str]:
    """Several may be given as a list, or with commas as on the command line."""
    if not all(isinstance(each, str | PathLike) for each in listed(given)):
        raise InputError(f"{what} must be a name, a file or a list of them; `register` gives a name to a record")
    texts = [os.fspath(each) for each in listed(given)]
    return [part for text in texts for part in ([text] if os.path.isfile(text) else map(str.strip, text.split(",")))]
