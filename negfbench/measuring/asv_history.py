"""Read kernel timings from an asv results folder."""

import json
import math
from ast import literal_eval
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from ..errors import InputError, describe
from ..model.text import read_text

BENCHMARK = "kernels.SelfEnergy.time_batch"


@dataclass(frozen=True)
class HistoryPoint:
    series: str
    """Machine and environment: timings compare only within one."""
    commit: str
    date: float
    kernel: str
    interaction: str
    size: int
    seconds: float


def read_history(folder: Path) -> list[HistoryPoint]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; asv keeps its results in .asv/results")
    points = []
    for path in sorted(folder.rglob("*-*.json")):
        try:
            data = json.loads(read_text(path))
            if not isinstance(data, dict) or BENCHMARK not in data.get("results", {}):
                continue
            entry = dict(zip(data["result_columns"], data["results"][BENCHMARK], strict=False))
            run = (f"{data['params']['machine']}, {data['env_name']}", data["commit_hash"], data["date"])
            for labels, seconds in zip(product(*entry["params"]), entry["result"] or [], strict=False):
                if seconds is not None and math.isfinite(seconds):
                    kernel, interaction, size = map(literal_eval, labels)
                    points.append(HistoryPoint(*run, kernel, interaction, size, seconds))
        except (KeyError, TypeError, ValueError, SyntaxError) as error:
            raise InputError(f"{path} is not a readable asv result: {describe(error)}") from None
    if not points:
        raise InputError(f"{folder} holds no asv results for {BENCHMARK}; run `asv run` first")
    return sorted(points, key=lambda point: point.date)
