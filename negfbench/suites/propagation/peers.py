"""Whose result a timed run must agree with."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from ...harness.candidates import Candidate, find_candidate
from ...harness.conditions import Conditions
from ...harness.runner import Runner
from ...propagating.abilities import peer_of, solved_diagram
from ...propagating.choosing import DIAGRAM, PROPAGATORS
from ...registry.listings import propagators

Diagrams = Mapping[Runner, str | None]
"""The one that each runner solves."""


def own_diagrams(runners: Sequence[Runner]) -> Diagrams:
    return {runner: solved_diagram(runner.candidate.record, None) for runner in runners}


def established(candidate: Candidate, diagram: str | None) -> Candidate:
    """The first solver of its equations and this diagram, with default options. It judges the rest."""
    record = replace(candidate.record, diagrams=(diagram,)) if diagram else candidate.record
    if (peer := peer_of(record, propagators().values())) is record:
        return candidate
    name = f"{peer.name}:{DIAGRAM}={diagram}" if diagram in peer.diagrams[1:] else peer.name
    return find_candidate(name, PROPAGATORS)


def judges_of(diagrams: Diagrams, conditions: Conditions) -> dict[Runner, Runner]:
    """Those without a checkout share one process, since their runs are not timed."""
    referee, judges, found = conditions.worker(), dict[Hashable, Runner](), {}
    for runner, diagram in diagrams.items():
        first = established(runner.candidate, diagram)
        if (key := (first.name, id(first.plain))) not in judges:
            judges[key] = Runner(
                first, referee if first.is_installed or not first.checkout else conditions.worker(first.checkout)
            )
        found[runner] = judges[key]
    return found


def peers_among(judges: Mapping[Runner, Runner], diagrams: Diagrams, paired: bool = False) -> dict[Runner, Runner]:
    """No solver is its own peer. The established one must agree with another revision of it, or in a pair with OLD."""
    peers, firsts = {}, dict[Hashable, Runner]()
    for runner, judge in judges.items():
        ours, theirs = runner.candidate, judge.candidate
        first = firsts.setdefault((ours.record.equations, diagrams[runner]), runner)
        if ours.plain is not theirs.plain or ours.record.options != theirs.record.options:
            peers[runner] = judge
        elif first is not runner and (paired or first not in peers):
            peers[runner] = first
    return peers
