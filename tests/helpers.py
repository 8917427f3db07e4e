import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from negfbench.suites.self_energy import SigmaCell

ROOT = Path(__file__).parents[1]
GKBA_TRACES = ("hubbard", "ohno", "methane", "driven")


def g1g2_with_a_wrong_phase(size):
    def evolve(problem):
        # A phase on ρ₀₁ keeps ρ Hermitian and its trace, so only the peer can tell.
        phases = np.exp(1e-3j * np.arange(problem.system.size) * (problem.system.size == size))
        for steps in nb.propagators()["g1g2"].evolve(problem):
            yield replace(steps, rho=steps.rho * np.outer(phases, phases.conj()))

    return evolve


def reference(name):
    return np.load(ROOT / "tests" / "reference" / f"{name}.npz")


def reference_problem(name):
    """The arguments of nb.propagate behind a reference trace, at the paper's dt."""
    data = reference(name)
    if name == "driven":
        x = data["x"]
        return {
            "system": nb.System(data["h"], nb.General(data["v"])),
            "rho0": data["rho"][0],
            "dt": 0.01,
            "drive": lambda t: 0.4 * np.sin(1.3 * t) * x,
            "ramp": lambda t: 1 - np.exp(-(t**2)),
        }
    case = nb.cases()[name]
    if name == "methane":
        system = nb.System(data["h"], nb.General(data["v"]), 8, float(data["e_core"]))
        return {"system": system, "rho0": nb.hartree_fock(system).rho, "dt": case.dt}
    setup = case.build(case.size)
    return {"system": setup.system, "rho0": setup.rho0, "dt": case.dt}


def reference_errors(name, until, **overrides):
    """The largest errors in ρ, energy and correlation energy against a reference trace."""
    data, problem = reference(name), reference_problem(name) | overrides
    times = data["times"][data["times"] <= until]
    points = np.rint(times / problem["dt"]).astype(int)
    run = nb.propagate(**problem, steps=points[-1])
    return [
        np.abs(getattr(run, key)[points] - data[key][: len(points)]).max()
        for key in ("rho", "energy", "correlation_energy")
    ]


def lih():
    """LiH in STO-3G, with the operator z."""
    data = reference("pairs")
    return nb.System(data["lih/h"], nb.General(data["lih/v"]), 4, operators={"z": data["lih/z"]})


def register_like_einsum(name, after=lambda result: result, **fields):
    """A kernel whose every result passes through `after`."""

    def factory(interaction):
        sigma = nb.self_energy(interaction, "einsum")
        return lambda G, Gbar: after(sigma(G, Gbar))

    nb.register(nb.Kernel(name=name, factory=factory, **fields))


def git(folder, *arguments):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    return subprocess.run(["git", "-C", folder, *identity, *arguments], check=True, capture_output=True).stdout


def fake_plugin(site, name, source, module=None):
    """Lay a plugin out in the folder `site` as pip would."""
    module = module or f"fake_{name}"
    info = site / f"{module}-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[negfbench]\n{name} = {module}\n")
    (site / f"{module}.py").write_text(textwrap.dedent(source))


def fake_kernel(site, name, fault="pass", kernel_name=None):
    """A plugin that computes `result` correctly and then runs the statement `fault`."""
    source = f"""
        import ctypes, os, time
        import numpy as np
        import negfbench as nb

        def factory(interaction):
            right, size = nb.self_energy(interaction, "einsum"), interaction.size
            def sigma(G, Gbar):
                result = right(G, Gbar)
                {fault}
                return result
            return sigma

        @nb.hookimpl
        def negfbench_self_energy_kernels():
            return [nb.Kernel(name="{kernel_name or name}", factory=factory)]
    """
    fake_plugin(site, name, source)


def python(*arguments, site=None, launcher=(), **options):
    environment = {**os.environ, **({"PYTHONPATH": str(site)} if site else {}), **options.pop("env", {})}
    command = [*launcher, sys.executable, *map(str, arguments)]
    if "-c" in command:
        # As in the command line, for a quick exit.
        script = command.index("-c") + 1
        command[script] = "__import__('atexit').register(__import__('gc').freeze)\n" + command[script]
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300, **options)


def negfbench(*arguments, in_full=False, **options):
    """A command in a process of its own. Unless it is wanted `in_full`, a run or a sweep is that of shortened.py."""
    if arguments[0] in ("run", "bench") and not in_full:
        return python(ROOT / "tests/shortened.py", *arguments, **options)
    return python("-m", "negfbench", *arguments, **options)


@contextmanager
def held_once_saved(arguments, path, launcher=()):
    """Start a command, and hand it over while it stands still after a save. The file `go` lets it go on."""
    command = [*launcher, sys.executable, ROOT / "tests/held.py", path, *map(str, arguments)]
    command += ["--checkpoint-every", "1e-9"] * (arguments[0] == "run")
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        try:
            while not Path("held").exists():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
            Path("held").unlink()
            yield process
        finally:
            process.kill()


def hang():
    Path(f"hanging-{os.getpid()}").touch()
    time.sleep(1000)


def hangs(worker, deadline):
    """For `Worker._is_overdue`: only a worker that has come to `hang` runs out of time, and it does so at once."""
    return Path(f"hanging-{worker._process.pid}").exists()


def outcomes(report):
    """The words of pytest's last line, such as {"passed", "skipped"}."""
    return set(re.findall(r"\d+ (passed|failed|skipped|error)", report.splitlines()[-1]))


def assert_same_run(path, other, extended=False):
    """An adaptive run takes other steps near an end that it later goes past, so an extension is a little off."""
    ours, theirs = nb.load_run(path), nb.load_run(other)
    # The option bounds the error of each step, and several steps differ.
    tolerance = max(1e-10, 10 * extended * ours.settings["options"].get("tolerance", 0))
    for name in ("times", "rho", "energy", "correlation_energy"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=tolerance, rtol=0)
    for name, values in theirs.extras.items():
        np.testing.assert_allclose(ours.extras[name], values, atol=tolerance, rtol=0)


def cell(kernel, size, seconds, **fields):
    samples = [seconds * (1 + 0.01 * k) for k in range(-3, 4)]
    defaults = {"interaction": "general", "batch": 1, "status": "ok", "samples": samples, "limit_seconds": seconds / 2}
    return SigmaCell(kernel=kernel, size=size, **defaults | fields)


def results_of(*cells, cpu="test CPU"):
    return nb.Results(
        settings={"threads": 1},
        machine={"cpu": cpu},
        software={},
        limits={"gemm_flops_per_second": 1e10, "memory_bytes_per_second": 1e10},
        created="2026-01-01T00:00:00+00:00",
        cells=list(cells),
    )


def asv_history(values, benchmark="kernels.Steady.track_relative", width=0.02, versions=None):
    """A results folder with one commit per value of gemm. Commits are named 9999999, 8888888 and so on."""
    folder = Path("asv/box")
    folder.mkdir(parents=True, exist_ok=True)
    for date, value in enumerate(values):
        commit = str(9 - date) * 8
        path = folder / f"{commit}-py.json"
        data = {"commit_hash": commit, "date": date, "env_name": "py", "params": {"machine": "box"}, "results": {}}
        data = json.loads(path.read_text()) if path.exists() else data
        data["result_columns"] = ["result", "params", "version", "stats_ci_99_a", "stats_ci_99_b"]
        params = [["'loop'", "'gemm'"], ["'general'"], ["8"]]
        bounds = [None, value and value * (1 - width)], [None, value and value * (1 + width)]
        data["results"][benchmark] = [[float("nan"), value], params, versions[date] if versions else "1", *bounds]
        path.write_text(json.dumps(data))
    return folder.parent


def chain_case(text="", U=0.5, name="c.toml"):
    """A case file of a four-site chain at half filling. `text` goes on with [system]."""
    Path(name).write_text(f'[system]\nlattice = "chain"\nsites = 4\nU = {U}\nelectrons = 4\n{text}\n')
    return name


def chain(U=0.5, potential=0.0):
    """The same system, and its Hartree-Fock state."""
    system = nb.System(np.diag([potential, 0, 0, 0]) - np.eye(4, k=1) - np.eye(4, k=-1), nb.Diagonal([U] * 4), 4)
    return system, nb.hartree_fock(system).rho


def with_limit(which, most):
    """For `preexec_fn`."""
    return lambda: resource.setrlimit(which, (most, most))


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


def tutorial(language):
    """The manual's kernel in this language."""
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs/compiled-kernels.md").read_text(), re.S)[1]


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(textwrap.dedent(text))
    return f"./{name}"


def commit_all(folder):
    for command in (["init"], ["add", "."], ["commit", "-m", "First"]):
        git(folder, *command)
