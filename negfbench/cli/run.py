"""Propagate a case, a case file or your own integrals, and save the run as HDF5, CSV and plots."""

import argparse
from typing import Any

from ..errors import Failed
from ..host.team import Team
from ..propagating.line_tables import line_tables
from ..running.job import FinishedJob, run_job
from ..running.report import run_summary, summary_table
from ..running.request import Request, Saving, given_settings
from .console import file_reading, prints_to_stderr, saved, show
from .run_arguments import add_run_arguments


def configure(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    request = _request(arguments)
    with prints_to_stderr(arguments.json):
        job = run_job(request, progress=True)
    if request.team.rank == 0:
        _report(arguments, job)
    if job.blow_ups:
        causes = (f"{plan.label}: {blow_up}; {plan.path} holds the run up to there" for plan, blow_up in job.blow_ups)
        raise Failed("; ".join(causes))
    return 0


def _request(arguments: argparse.Namespace) -> Request:
    names = ("steps", "until", "dt", "stride", "switch_on", "equilibrium", "state", "kernel")
    saving = {name: getattr(arguments, name) for name in ("out", "resume", "force", "checkpoint_every")}
    return Request(
        case=arguments.case,
        size=arguments.size,
        reading=file_reading(arguments),
        propagators=arguments.propagator or [],
        diagrams=arguments.diagram or [],
        given=given_settings(**{name: getattr(arguments, name) for name in names}, options=dict(arguments.option)),
        saving=Saving(**saving, is_numbered=True),
        team=Team(arguments.comm),
    )


def _report(arguments: argparse.Namespace, job: FinishedJob) -> None:
    facts: dict[str, Any] = {"runs": [run_summary(each) for each in job.runs], "notes": job.notes}
    facts["files"] = [str(path) for path in job.files]
    if job.hartree_fock_energy is not None:
        facts["hartree_fock_energy"] = job.hartree_fock_energy
    notes = ["\n".join(job.notes)] if job.notes else []
    show(arguments, facts, [*notes, summary_table(job.name, job.runs), *line_tables(job.runs), saved(job.files)])
