"""List the installed benchmarks, kernels, propagators and cases, with origin and load errors."""

import argparse
from dataclasses import asdict
from typing import Any

from ..display import Table
from ..registry.loading import registry
from ..suites.choosing import installed_suites
from .console import show

DETAILS = {"kernel": ("kinds", "options"), "propagator": ("equations", "options"), "case": ("size", "dt", "steps")}


def configure(parser: argparse.ArgumentParser) -> None:
    """There are no options."""


def run(arguments: argparse.Namespace) -> int:
    found = registry()
    data: dict[str, list[dict[str, Any]]] = {}
    for role, details in DETAILS.items():
        data[f"{role}s"] = [
            {
                "name": name,
                **{detail: getattr(record, detail) for detail in details},
                "origin": found.origins[role, name],
                "summary": record.summary,
            }
            for name, record in found.of(role).items()
        ]
    data["benchmarks"] = [
        {
            "name": suite.name,
            "candidates": tuple(each.label for each in suite.candidates()),
            "origin": found.origins["benchmark", suite.name],
            "summary": suite.summary,
        }
        for suite in installed_suites()
    ]
    data["errors"] = [asdict(error) for error in found.errors]
    data["unavailable"] = [asdict(each) for each in found.unavailable]
    tables = [
        Table(title.capitalize(), list(rows[0]), [[_text(value) for value in row.values()] for row in rows])
        for title, rows in data.items()
        if rows
    ]
    show(arguments, data, tables)
    return 0


def _text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}={default}" for key, default in value.items())
    return ", ".join(value) if isinstance(value, tuple) else str(value)
