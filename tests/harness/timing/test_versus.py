"""No test here depends on a speed: verdicts on times are tested on given samples, or on a kernel that sleeps."""

import json
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, commit_all, git, negfbench, python, register_like_einsum
from negfbench.harness.results.cells import paired_ratio, ratio_interval
from negfbench.harness.workers.messages import Failure
from negfbench.suites.runs import End, require_right_end

WORKLOAD = ("--interactions", "general", "--sizes", 4, "--batches", 1, "--time", 1, "--json")


def test_a_paired_ratio_sees_through_what_slows_both_sides():
    rng = np.random.default_rng(0)
    mood = np.repeat(rng.choice([1.0, 1.8], 40), 10)
    old, new = (mood * (1 + (mood > 1) * rng.exponential(0.3, 400) + rng.normal(0, 0.01, 400)) for _ in range(2))
    assert paired_ratio(old, 1.03 * new) == pytest.approx(1.03, abs=0.003)
    assert paired_ratio(old, new) * paired_ratio(new, old) == pytest.approx(1, abs=1e-3)


def test_the_interval_over_pairs_is_students():
    assert ratio_interval(np.exp([0.0, 0.01, 0.02]), 0.99) == pytest.approx(np.exp([0.01, 9.92484 * 0.01 / 3**0.5]))


def test_slower_faster_and_wrong():
    register_like_einsum("sleepy", lambda result: (time.sleep(0.005), result)[1])
    register_like_einsum("off", lambda result: 1.001 * result)

    def ratios(old, new):
        return nb.versus(old, new, ["diagonal"], [3], batches=[1], seconds=1)

    slower, faster, wrong = ratios("einsum", "sleepy"), ratios("sleepy", "einsum"), ratios("einsum", "off")
    assert [(each[0].verdict, each.ok) for each in (slower, faster, wrong)] == [
        ("slower", False),
        ("faster", True),
        ("wrong", False),
    ]
    assert wrong[0].ratio is None
    assert repr(slower).startswith("sleepy against einsum: slower.")


def test_a_wrong_propagator_gets_no_ratio():
    def evolve(problem):
        for _ in range(problem.steps):
            yield nb.Steps(rho=problem.rho0, correlation_energy=0.0)

    nb.register(nb.Propagator(name="still", evolve=evolve, takes_kernel=False))
    (result,) = nb.versus("g1g2", "still", sizes=[4], steps=[5], seconds=1)
    assert (result.verdict, result.ratio) == ("wrong", None)


@pytest.mark.parametrize(("factor", "verdict"), [(np.nan, "error"), (np.exp(1e-3j * np.arange(9)), "wrong")])
def test_a_fault_beyond_the_checks_fails_even_in_the_established_solver(factor, verdict, monkeypatch):
    def evolve(problem):
        for steps in nb.propagators()["g1g2"].evolve(problem):
            phases = np.outer(factor, np.conj(factor)) if problem.system.size == 9 else 1
            yield replace(steps, rho=steps.rho * phases)

    nb.register(replace(nb.propagators()["g1g2"], name="bad", evolve=evolve))
    monkeypatch.setattr("negfbench.suites.runs.established", lambda candidate, _: candidate)
    ratios = nb.versus("g1g2", "bad", sizes=9, steps=5, seconds=1)
    assert (ratios[0].verdict, ratios.ok) == (verdict, False)


def test_nothing_compared_is_no_pass():
    register_like_einsum("broken", lambda result: 1 / 0)
    with pytest.raises(nb.InputError, match="broken: ZeroDivisionError"):
        nb.versus("broken", "einsum", ["diagonal"], [3], batches=[1])


def test_a_difference_from_the_peer_must_be_explained():
    end = End(np.eye(2), violation=0.0, floor=1e-6, seconds=1.0, path=np.eye(2)[None])
    assert require_right_end(end, lambda: end, lambda halved: np.eye(2) + 0.25**halved, "peer") == 1
    with pytest.raises(Failure, match="no run at half the dt"):
        require_right_end(end, lambda: end, lambda halved: None if halved else 2 * np.eye(2), "peer")


def files_of(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path(folder).rglob("*") if path.is_file()}


def versus(*arguments, **options):
    done = negfbench("versus", *arguments, env={"PYTHONDONTWRITEBYTECODE": "1"}, **options)
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout)["workloads"][0]


def test_an_uncommitted_edit_in_a_plugins_own_repository(tmp_path):
    assert negfbench("new-plugin", "mine").returncode == 0
    commit_all("negfbench-mine")
    pip = ("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", "site")
    assert python(*pip, "./negfbench-mine").returncode == 0
    source = Path("negfbench-mine/negfbench_mine/__init__.py")
    source.write_text(
        f"""{source.read_text()}
right = factory
def factory(interaction):
    import time
    sigma = right(interaction)
    return lambda G, Gbar: (time.sleep(0.005), sigma(G, Gbar))[1]
"""
    )
    before = files_of("negfbench-mine")
    code, result = versus("mine@HEAD", "mine", *WORKLOAD, site=tmp_path / "site")
    assert (code, result["verdict"]) == (1, "slower")
    assert files_of("negfbench-mine") == before


@pytest.fixture
def clone(tmp_path):
    """negfbench as a repository of its own, which a command that starts there takes for the installed one."""
    for name in ("negfbench", "plugins"):
        # With the compiled code, but not a file of it that another test is writing.
        shutil.copytree(ROOT / name, tmp_path / "clone" / name, ignore=shutil.ignore_patterns(".*", "*.pyc*"))
    for name in ("pyproject.toml", ".gitignore"):
        shutil.copy(ROOT / name, "clone")
    folders = [str(path) for path in (tmp_path / "clone/plugins").iterdir()]
    Path("clone/negfbench_bundled.py").write_text(f"__path__ = {folders!r}\n")
    commit_all("clone")
    return tmp_path / "clone"


def test_an_edit_to_the_core_counts_for_a_bundled_kernel(clone):
    with (clone / "negfbench/physics/sigma/kernels.py").open("a") as file:
        file.write("right = SelfEnergy.__call__\nSelfEnergy.__call__ = lambda *given: 1.001 * right(*given)\n")
    code, result = versus("einsum@HEAD", "einsum", *WORKLOAD, cwd=clone)
    assert (code, result["verdict"]) == (1, "wrong")
    git(clone, "commit", "-am", "Break it")
    git(clone, "revert", "--no-edit", "HEAD")
    code, result = versus("einsum@HEAD~1", "einsum", *WORKLOAD, cwd=clone)
    assert (code, result["verdict"]) == (2, "old wrong")


def test_a_propagator_as_of_a_revision(clone):
    _, result = versus("exact@HEAD", "exact", "--sizes", 4, "--steps", 5, "--time", 1, "--json", cwd=clone)
    assert result["verdict"] in ("same", "unsure", "faster", "slower"), result
    assert result["workload"] == "hubbard, N_b = 4, 5 steps"


def test_propagate_and_bench_take_a_revision(clone):
    source = clone / "plugins/gkba/negfbench_gkba/schemes.py"
    source.write_text(source.read_text().replace("rho - problem.dt *", "rho - 0 *"))
    script = """
import negfbench as nb
system = nb.cases()["hubbard"].build(4).system
state = nb.equilibrium(system, "g1g2", duration=2)
then, now = (nb.propagate(system, state, 0.05, 8, "gkba:scheme=plain" + at, "einsum") for at in ("@HEAD", ""))
print(then.settings["options"]["scheme"], len(then.settings["revision"]), abs(then.rho - now.rho).max() > 1e-5)
results = nb.measure(["einsum@HEAD", "einsum"], ["diagonal"], [3], batches=[1], processes=1)
print(*(cell.status for cell in results.cells), *results.software["builds"])
"""
    done = python("-c", script, cwd=clone)
    assert done.stdout.split() == ["plain", "40", "True", "ok", "ok", "einsum@HEAD", "einsum"], done.stderr
