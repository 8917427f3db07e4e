"""Where a job's files go. Each is claimed first, and none that is someone else's is replaced without --force."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import TypeVar

from ..errors import InputError
from ..host.claims import Claims
from ..host.files import require_writable
from ..host.team import Team
from ..registry.listings import propagators
from ..reporting.authorship import Recogniser, head, is_figure

# These endings are left out of the names of side files. Any other, as in U0.5, is part of the name.
RESULT_SUFFIXES = (".h5", ".hdf5", ".hdf", ".json", "")
SIDE_SUFFIXES = (".png", ".csv")
# The first release put no mark in its plots, but wrote them this soon after their result.
PLOTTING_SECONDS = 60

Value = TypeVar("Value")


@dataclass(frozen=True)
class Names:
    stem: Path
    """Of the side files."""
    results: list[Path]
    resumed: list[bool]


class Outputs(Claims):
    """Rank 0 holds the claims, and all ranks get its answers."""

    def __init__(
        self,
        out: Path | None,
        inputs: Sequence[Path | None] = (),
        team: Team | None = None,
        *,
        force: bool = False,
        resume: bool = False,
    ) -> None:
        super().__init__()
        self.out, self.force, self.resume = out, force, resume
        self.team, self._inputs = team or Team(), [path.resolve() for path in inputs if path]
        self._resumed_times: list[float] = []
        self._results: list[Path] = []

    def results(self, name: str, suffix: str, tags: Sequence[str] = ("",), companions: Sequence[str] = ()) -> Names:
        """One for each tag. Without --out they are numbered, and --resume and --force mean the last."""
        return self.decided_once(
            lambda: self._named(suffix, tags) if self.out else self._numbered(name, suffix, tags, companions)
        )

    def protect(self, path: Path) -> None:
        """An input that came to light after the results were named."""
        if path.resolve() in self._results:
            raise InputError(f"{path} is the input; choose another name")
        self._inputs.append(path.resolve())

    def further_result(self, path: Path | None) -> bool:
        """Claim one more, if there is one. Returns whether it is to be resumed."""
        return path is not None and self.decided_once(lambda: self._claim_result(path))

    def reserve(self, wanted: Sequence[tuple[Path, Recogniser]]) -> None:
        """Refuse now what could not be written later. A resumed job is never held up: `place` finds it another name."""

        def reserve_all() -> None:
            for path, is_ours in wanted:
                self._claim(path)
                if not self._may_write(path, is_ours) and not self._resumed_times:
                    raise InputError(
                        f"{path} exists, and is not an earlier output of this command; "
                        "overwrite it (--force), move it away or choose another name"
                    )

        self.decided_once(reserve_all)

    def place(self, wanted: Path, is_ours: Recogniser, quietly: bool = False) -> Path:
        """Where to write now that the work is done: at `wanted`, or else under the first free number."""
        for number in count(1):
            path = wanted.with_stem(f"{wanted.stem}-{number}") if number > 1 else wanted
            if self.take(path) and self._may_write(path, is_ours, forced=self.force and number == 1 and not quietly):
                break
        if path != wanted and not quietly:
            warnings.warn(f"{wanted} is not this job's and is left alone; {path} is written instead", stacklevel=1)
        return path

    def decided_once(self, decide: Callable[[], Value]) -> Value:
        """By rank 0, whose answer or refusal all ranks get."""
        outcome: Value | InputError | None = None
        if self.team.rank == 0:
            try:
                outcome = decide()
            except InputError as error:
                outcome = error
        agreed: Value | InputError = self.team.everyone(outcome)[0]
        if isinstance(agreed, InputError):
            raise agreed
        return agreed

    def _named(self, suffix: str, tags: Sequence[str]) -> Names:
        assert self.out
        require_writable(self.out)
        if self.out.suffix.lower() in SIDE_SUFFIXES:
            raise InputError(f"--out names the {suffix} file, not a plot or table; those go beside it")
        ending = self.out.suffix if self.out.suffix.lower() in RESULT_SUFFIXES else ""
        stem = self.out.with_suffix("") if ending else self.out
        # With tags, --out is no file's own name, so each gets the usual ending.
        ending = ending or (suffix if any(tags) else "")
        results = [_extended(stem, tag + ending) for tag in tags]
        # Earlier releases put the tag before any ending, or added none.
        for earlier in (
            [self.out.with_stem(self.out.stem + tag) for tag in tags],
            [_extended(stem, tag) for tag in tags],
        ):
            if self.resume and any(map(_is_result, earlier)) and not any(path.exists() for path in results):
                results = earlier
        any_tags = ["", *(f"-{name}" for name in propagators())]
        rivals = (Path(f"{stem}{tag}{other}") for other in RESULT_SUFFIXES if other != ending for tag in any_tags)
        if any(_is_result(rival) for rival in rivals if rival not in results):
            stem = _extended(stem, ending or ".out")
        return Names(stem, results, [self._claim_result(path) for path in results])

    def _numbered(self, name: str, suffix: str, tags: Sequence[str], companions: Sequence[str]) -> Names:
        def stem(number: int) -> Path:
            return Path(f"{name}-{number}" if number > 1 else name)

        def results(number: int) -> list[Path]:
            return [_extended(stem(number), tag + suffix) for tag in tags]

        def all_results(number: int) -> list[Path]:
            return results(number) + [_extended(stem(number), tag + other) for tag in tags for other in companions]

        def files(number: int) -> list[Path]:
            return all_results(number) + [_extended(stem(number), side) for side in SIDE_SUFFIXES]

        def is_free(number: int) -> bool:
            if all(map(self.take, files(number))) and not any(path.exists() for path in files(number)):
                return True
            for path in files(number):
                self.release(path)
            return False

        require_writable(results(1)[0].with_name("any"))
        used = [*takewhile(lambda number: any(path.exists() for path in files(number)), count(1))]
        ours = [number for number in used if any(path.exists() for path in all_results(number))]
        number = ours[-1] if ours and (self.resume or self.force) else next(filter(is_free, count(len(used) + 1)))
        return Names(stem(number), results(number), [self._claim_result(path) for path in results(number)])

    def _claim(self, path: Path) -> None:
        require_writable(path)
        if path.resolve() in self._inputs:
            raise InputError(f"{path} is the input; choose another name")
        if not self.take(path):
            raise InputError(f"another job is writing {path}; wait for it to end, or choose another --out")

    def _claim_result(self, path: Path) -> bool:
        self._claim(path)
        self._results.append(path.resolve())
        if _is_vacant(path) or self.force:
            return False
        if not self.resume:
            raise InputError(f"{path} exists; go on with it (--resume), overwrite it (--force) or choose another --out")
        self._resumed_times.append(path.stat().st_mtime)
        return True

    def _may_write(self, path: Path, is_ours: Recogniser, forced: bool | None = None) -> bool:
        if _is_vacant(path):
            return True
        if not path.is_file() or path.resolve() in self._inputs:
            return False
        if (self.force if forced is None else forced) or is_ours(path):
            return True
        delay = path.stat().st_mtime - max(self._resumed_times, default=0.0)
        return is_ours is is_figure and 0 <= delay < PLOTTING_SECONDS and b"Matplotlib version" in head(path)


def _extended(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def _is_vacant(path: Path) -> bool:
    """An empty file, as from mktemp, holds nothing to lose."""
    return not path.exists() or (path.is_file() and not path.stat().st_size)


def _is_result(path: Path) -> bool:
    start = head(path, 100) if os.path.isfile(path) else b""
    return start.startswith(b"\x89HDF") or b'"negfbench-results"' in start
