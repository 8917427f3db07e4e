"""The times of a series at asv's commit, such that they move only where the code has.

A cell whose code is that of another commit is carried over. Any other is verified, and then takes turns with the
nearest commit that has a time, as in `versus`. Its time is that one's times their ratio.
Only the first stands by itself.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import geometric_mean, median
from typing import Any

from ...errors import Refused
from ..candidates.packages import holds_core
from ..candidates.project_file import NAME
from ..candidates.proof import used_files
from ..candidates.python_files import is_python
from ..candidates.trees import files_at
from ..profiling.profiler import python_profile
from ..timing.conditions import Conditions
from ..timing.suite import Workload
from ..timing.sweep import PROCESSES
from ..workers.messages import Failure, dumps
from .asv_run import AsvRun, Neighbour
from .code import ANY_FILE, EVERYTHING, NO_CODE_FOLDERS, code_digest, parts_that_run
from .links import FURTHER_CONFIDENCE, REFUSED, Entry, Links, add_entries, entry_name, judge_links, read_pairs
from .listing import homes_in
from .series import Key, Series, SteadyTime
from .timer import Timer

# Later commits are set against the first, so its own time need not be sharp.
FIRST_PROCESSES = 3


def track(series: Series) -> dict[Key, SteadyTime]:
    """Time a series for asv's `setup_cache`. Outside a run over commits, cells are timed as `negfbench bench` does."""
    with Conditions(budget=series.budget, with_runs=series.has_runs) as conditions:
        conditions.with_memory = series.with_memory
        timer = Timer(series, conditions, AsvRun.here(series.project, series.is_in_package))
        entries = _Chain(timer, timer.run).entries() if timer.run else timer.alone(series.keys, PROCESSES)
    profiler = b""
    with suppress(Failure):
        profiler = dumps(partial(_python_profile, series))
    return {key: SteadyTime(key, entries[key], profiler) for key in series.keys}


def _python_profile(series: Series, key: Key) -> dict[Any, Any]:
    with Conditions(budget=series.budget, with_runs=series.has_runs) as conditions:
        timer = Timer(series, conditions, AsvRun.here(series.project, series.is_in_package))
        workload = timer.workload(key, [timer.commit])
        return python_profile(workload, conditions) if workload else {}


class _Chain:
    """A chain joins asv's commit to those that are stored."""

    def __init__(self, timer: Timer, run: AsvRun) -> None:
        self.timer, self.series, self.run = timer, timer.series, run
        self._own = read_pairs(run.file(run.commit)).entries

    def entries(self) -> dict[Key, Entry]:
        try:
            entries = self._joined()
        except Refused as refusal:
            entries = dict.fromkeys(self.series.keys, Entry(status=REFUSED, detail=str(refusal)))
        named = {self._name(key): entry for key, entry in entries.items()}
        add_entries(self.run.file(self.run.commit), named, **self.run.about_commit())
        return entries

    def _joined(self) -> dict[Key, Entry]:
        carried = {key: entry for key in self.series.keys if (entry := self._with_same_code(key))}
        entries = carried | self._timed([key for key in self.series.keys if key not in carried])
        partners = {key: self._partners(key, entry, key in carried) for key, entry in entries.items()}
        paired = self.timer.in_pairs(
            {(key, commit): other.seconds or 0 for key in entries for commit, other in partners[key].items()}
        )
        for (key, commit), outcome in paired.items():
            entry, other = entries[key], partners[key][commit]
            if isinstance(outcome, Entry):
                entries[key] = replace(entry, status=outcome.status, detail=outcome.detail)
                continue
            if key not in carried and not entry.links:
                entry = _set_against(entry, other, outcome)
            entries[key] = replace(entry, links=entry.links | {other.code: outcome})
        for (key, commit), causes in self.timer.causes(self._regressions(paired, partners)).items():
            entries[key] = replace(entries[key], causes=entries[key].causes | {partners[key][commit].code: causes})
        # Without a partner after all, one process would be too few.
        lonely = [key for key in entries if partners[key] and key not in carried and not entries[key].links]
        entries |= self._timed([key for key in lonely if entries[key].status == "ok"], is_lonely=True)
        return entries

    def _regressions(
        self, paired: Mapping[tuple[Key, str], list[float] | Entry], partners: Mapping[Key, Mapping[str, Entry]]
    ) -> dict[tuple[Key, str], tuple[float, float]]:
        """Return the seconds of the other commit's call and of this one's, wherever the later commit is slower."""
        ancestors, found = {each.commit for each in self.run.neighbours if each.is_ancestor}, {}
        for (key, commit), ratios in paired.items():
            if isinstance(ratios, list) and (seconds := partners[key][commit].seconds):
                verdict = judge_links([ratios], confidence=FURTHER_CONFIDENCE).verdict
                if verdict == ("slower" if commit in ancestors else "faster"):
                    found[key, commit] = seconds, seconds * geometric_mean(ratios)
        return found

    def _name(self, key: Key) -> str:
        return entry_name(self.series.name, key)

    def _stored(self, key: Key) -> Iterator[tuple[Neighbour, Entry]]:
        """Yield the cell's entries at other commits, the nearest first."""
        for neighbour in self.run.neighbours:
            entry = neighbour.entries.get(self._name(key))
            if entry and self._is_usable(entry):
                yield neighbour, entry

    def _is_usable(self, entry: Entry) -> bool:
        """A failure may be chance, so it is tried again."""
        return entry.settings == self.series.settings and entry.status in ("ok", "skipped")

    def _with_same_code(self, key: Key) -> Entry | None:
        """Return a stored entry of the same code. The commit's own comes first, since others were set against it."""
        own = self._own.get(self._name(key))
        others = [entry for _, entry in self._stored(key) if self._knows_its_files(entry)]
        stored = [*([own] if own and self._is_usable(own) else []), *others]
        return next((each for each in stored if each.code == self._code(each.parts)), None)

    def _knows_its_files(self, entry: Entry) -> bool:
        """Version 1 of the pairs does not list the files that a user's kernel loads, so it would miss their change."""
        return holds_core(self.run.project) or NAME in entry.parts or not entry.parts

    def _code(self, parts: Sequence[str]) -> str:
        return code_digest(self.run.code_folder, self.run.commit, parts)

    def _partners(self, key: Key, entry: Entry, is_carried: bool) -> dict[str, Entry]:
        """Return the commits to take turns with: the nearest that has a time, unless the cell is carried over.

        A parent or child that has not taken turns yet is added, as is the nearest ancestor if no chain leads to it.
        """
        timed = [(each, other) for each, other in self._stored(key) if other.status == entry.status == "ok"]
        links = Links([entry, *(other for _, other in timed)])
        partners = {
            each.commit: other
            for index, (each, other) in enumerate(timed)
            if (index == 0 and not is_carried) or (each.distance == 1 and not links.are_linked(other.code, entry.code))
        }
        for each, other in [(each, other) for each, other in timed if each.is_ancestor][:1]:
            if all(links.chain(other.code, end.code) is None for end in (entry, *partners.values())):
                partners[each.commit] = other
        return partners

    def _timed(self, keys: Sequence[Key], is_lonely: bool = False) -> dict[Key, Entry]:
        known = [key for key in keys if any(entry.status == "ok" for _, entry in self._stored(key))]
        entries = self.timer.alone([key for key in keys if key not in known], FIRST_PROCESSES)
        entries |= self.timer.alone(known, FIRST_PROCESSES if is_lonely else 1, had_a_time=True)
        parts = self._parts(entries)
        for key, entry in entries.items():
            entry = replace(entry, timed_at=self.run.commit, settings=self.series.settings)
            entries[key] = replace(entry, parts=parts[key[0]], code=self._code(parts[key[0]]))
        return entries

    def _parts(self, entries: Mapping[Key, Entry]) -> dict[str, list[str]]:
        """Return the parts that can change a time, by first parameter, so a candidate's cells are retimed together."""
        parts: dict[str, set[str]] = defaultdict(set)
        for key in (key for key, entry in entries.items() if entry.status == "ok"):
            try:
                parts[key[0]] |= self._parts_of(self.timer.workloads[key])
            except Failure:
                parts[key[0]].add(EVERYTHING)
        return {key[0]: sorted(parts.get(key[0], [EVERYTHING])) for key in entries}

    def _parts_of(self, workload: Workload) -> set[str]:
        (runner,) = workload.blanks
        candidate, checkout, project = runner.candidate, runner.candidate.checkout, self.run.project
        assert checkout
        committed = files_at(checkout.top, checkout.commit)
        loaded = {
            name for name in used_files(checkout, runner.loaded) if name in committed or checkout.is_of_today(name)
        }
        if checkout.core is not None:
            home = homes_in(project).get(f"{candidate.role.key} {candidate.plugin}", EVERYTHING)
            # Every plugin is imported, so only a trace tells which Python runs.
            data = {name.removeprefix(f"{checkout.core}/") for name in loaded if not is_python(name)}
            return {home, *data, *parts_that_run(workload, self.timer.conditions.core, checkout.tree / checkout.core)}
        if candidate.is_installed and candidate.is_bundled:
            return set()
        is_opaque = checkout.is_built or (candidate.file and not is_python(candidate.file))
        parts = {ANY_FILE if is_opaque else EVERYTHING, NAME, *checkout.project.named_files(), *loaded}
        # A file may lie among the tests or the docs.
        return parts if candidate.is_installed else {*parts, *NO_CODE_FOLDERS}


def _set_against(entry: Entry, other: Entry, ratios: Sequence[float]) -> Entry:
    factor = geometric_mean(ratios)
    scale = factor * median(other.samples) / median(ratios)
    return replace(entry, samples=[scale * ratio for ratio in ratios], seconds=factor * (other.seconds or 0))
