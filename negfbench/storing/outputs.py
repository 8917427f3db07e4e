"""The names of a job's files: after --out, or else under the next free number."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path

from ..errors import InputError
from ..host.files import require_writable
from ..host.outputs import Outputs
from ..host.team import Team
from ..registry.listings import propagators
from ..reporting.authorship import head

# These endings are left out of the names of side files. Any other, as in U0.5, is part of the name.
RESULT_SUFFIXES = (".h5", ".hdf5", ".hdf", ".json", "")
SIDE_SUFFIXES = (".png", ".csv")


@dataclass(frozen=True)
class Names:
    stem: Path
    """Of the side files."""
    results: list[Path]
    resumed: list[bool]


class NamedOutputs(Outputs):
    def __init__(
        self, out: Path | None, inputs: Sequence[Path | None], team: Team, *, force: bool, resume: bool
    ) -> None:
        super().__init__(inputs, team, force=force, resume=resume)
        self.out = out

    def results(self, name: str, suffix: str, tags: Sequence[str] = ("",), companions: Sequence[str] = ()) -> Names:
        """One for each tag. Without --out they are numbered, and --resume and --force mean the last."""
        return self.decided_once(
            lambda: self._named(suffix, tags) if self.out else self._numbered(name, suffix, tags, companions)
        )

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


def _extended(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def _is_result(path: Path) -> bool:
    start = head(path, 100) if os.path.isfile(path) else b""
    return start.startswith(b"\x89HDF") or b'"negfbench-results"' in start
