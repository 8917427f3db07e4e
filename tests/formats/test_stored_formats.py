"""Files that earlier releases wrote. Add samples for a new format version; never regenerate or edit these."""

import json
import shutil
from pathlib import Path

import pytest

import negfbench as nb
from helpers import assert_same_run, chain_case
from negfbench.harness.candidates.project_file import read_project
from negfbench.harness.history.steps import find_steps
from negfbench.harness.history.stored import read_history

HERE = Path(__file__).parent


@pytest.mark.parametrize("sample", sorted(HERE.glob("run-*.h5")), ids=lambda path: path.stem)
def test_a_stored_run_opens_and_resumes(sample, cli):
    stored = nb.load_run(sample)
    assert stored.rho.shape == (7, 4, 4)
    assert stored.observables["<x>"][0] == pytest.approx(-4)
    options = [f"--option={key}={value}" for key, value in stored.settings["options"].items()]
    command = ["run", HERE / "case-v1.toml", "--propagator", stored.settings["propagator"], *options, "--steps", 20]
    shutil.copy(sample, "resumed.h5")
    assert cli(*command, "--out", "resumed.h5", "--resume")[0] == 0
    assert cli(*command, "--out", "whole.h5")[0] == 0
    assert_same_run("resumed.h5", "whole.h5", extended=True)


def test_stored_results_and_asv_history_open(cli):
    sample = HERE / "results-v1.json"
    results = nb.load_results(sample)
    assert [cell.group for cell in results.cells if cell.kernel == "gemm"] == [("general", 6, 1)]
    assert {run.study for run in results.runs} == {"steps", "size", "precision"}
    assert cli("report", sample, "--out", "r.html", "--asv", HERE / "asv-v1")[0] == 0
    assert "History" in Path("r.html").read_text()
    assert cli("compare", sample, sample)[0] == 0


def test_a_stored_sweep_resumes_and_says_that_its_policies_are_mixed():
    results = nb.load_results(HERE / "results-v1.json")
    # Only the same machine and libraries may resume.
    here = nb.measure(["einsum"], ["diagonal"], [2], batches=[1], processes=1)
    results.machine |= {key: here.machine[key] for key in ("cpu", "blas")}
    results.software |= here.software
    results.save("r.json")
    resumed = nb.measure(["einsum"], ["general"], [2, 6], batches=[1], processes=1, out="r.json", resume=True)
    assert [cell.samples for cell in resumed.cells[:-1]] == [cell.samples for cell in results.cells]
    assert resumed.runs == results.runs
    assert "another allocator policy" in repr(resumed)


def test_both_versions_of_the_asv_history_open_together():
    for version in ("asv-v1", "asv-v2"):
        shutil.copytree(HERE / version, "asv", dirs_exist_ok=True)
    history = read_history(Path("asv"))
    assert {(curve.benchmark.relative, curve.version) for curve in history} == {(False, "1"), (False, "2"), (True, "1")}
    assert all(point.interval for curve in history if curve.benchmark.relative for point in history[curve])
    assert not find_steps(history)


@pytest.mark.parametrize(
    ("name", "energy"), [("kbe", -3.4666517275), ("g1g2", -3.5741423623), ("exact", -3.5753656204)]
)
def test_a_stored_state_opens_and_stays_at_rest(name, energy):
    state = nb.load_state(HERE / f"state-v1-{name}.h5")
    run = nb.propagate(nb.cases()["hubbard"].build(4).system, state, 0.02, 20, name)
    assert [state.energy, *run.energy] == pytest.approx([energy] * 22, abs=1e-7)
    assert abs(run.rho - state.rho).max() < 1e-8 + state.residual


def test_a_state_that_names_no_diagram_is_one_of_second_born():
    state = nb.load_state(HERE / "state-v1-g1g2.h5")
    with pytest.raises(nb.InputError, match="the state is one of second-born"):
        nb.propagate(nb.cases()["hubbard"].build(4).system, state, 0.02, 1, "g1g2", diagram="gw")


def test_a_stored_run_from_a_thermal_state_resumes(cli):
    command = ["run", "hubbard", "--size", 2, "--steps", 20, "--equilibrium", "beta=3"]
    for ending in (".h5", "-state.h5"):
        shutil.copy(HERE / f"thermal-v2-kbe{ending}", f"resumed{ending}")
    assert cli(*command, "--out", "resumed.h5", "--resume")[0] == cli(*command, "--out", "whole.h5")[0] == 0
    ours, theirs = (nb.load_run(f"{name}.h5").extras["lesser"] for name in ("resumed", "whole"))
    assert abs(ours - theirs).max() < 1e-8


def test_a_stored_run_of_a_diagram_in_spin_orbitals_resumes(cli):
    command = ["run", HERE / "case-v1-spins.toml", "--steps", 20]
    shutil.copy(HERE / "spins-v2-g1g2.h5", "resumed.h5")
    assert cli(*command, "--out", "resumed.h5", "--resume")[0] == cli(*command, "--out", "whole.h5")[0] == 0
    assert_same_run("resumed.h5", "whole.h5", extended=True)


def test_stored_results_with_solutions_and_diagrams_open(cli):
    results = nb.load_results(sample := HERE / "results-v1-physics.json")
    assert ([cell.kernel for cell in results.solves], [cell.diagram for cell in results.diagrams]) == (["gemm"], ["gw"])
    assert cli("compare", sample, sample)[0] == 0


def test_stored_results_of_a_users_benchmark_open_without_it(cli):
    results = nb.load_results(sample := HERE / "results-v2.json")
    assert {(row["benchmark"], row["kernel"]) for row in results.rows() if row["rank"]} == {
        ("hartree", "matvec"),
        ("self-energy", "einsum"),
        ("self-energy", "gemm"),
    }
    assert cli("compare", sample, sample)[0] == 0


@pytest.mark.parametrize("name", ["results-v1.json", "results-v1-physics.json"])
def test_results_of_the_released_kinds_keep_their_version_and_every_key(name):
    stored, again = json.loads((HERE / name).read_text()), nb.load_results(HERE / name).as_json()
    assert again["format_version"] == 2
    for key in stored.keys() & {"cells", "runs", "solves", "diagrams"}:
        assert all(old.items() <= new.items() for old, new in zip(stored[key], again[key], strict=True))


def test_a_history_with_pairs_opens_and_names_its_step():
    history = read_history(HERE / "asv-pairs-v1")
    assert [point.is_carried_over for curve in history if curve.plugin == "gemm" for point in history[curve]] == [
        False,
        True,
        False,
    ]
    assert [(step.verdict, step.ratio) for step in find_steps(history)] == [("slower", 1.051)] * 2


def test_a_run_and_a_state_with_checksums_open_and_resume(cli):
    for ending in (".h5", "-state.h5"):
        shutil.copy(HERE / f"sealed-v2-g1g2{ending}", f"r{ending}")
    assert cli("run", chain_case(U=1.0), "--steps", 8, "--out", "r.h5", "--resume")[0] == 0
    assert nb.load_run("r.h5").energy == pytest.approx([-3.57414075] * 9, abs=1e-7)


def test_a_lost_state_is_replaced_only_by_the_one_that_the_run_began_with(cli):
    command = ["run", chain_case(U=1.0), "--out", "r.h5"]
    assert cli(*command, "--steps", 2, "--propagator", "g1g2", "--equilibrium", "duration=8")[0] == 0
    Path("r-state.h5").unlink()
    code, _, message = cli(*command, "--steps", 4, "--resume", "--equilibrium", "duration=9")
    assert (code, "r-state.h5 is missing" in message, Path("r-state.h5").exists()) == (2, True, False)
    assert cli(*command, "--steps", 4, "--resume")[0] == 0
    assert nb.load_state("r-state.h5").settings["duration"] == 8


def test_a_saved_system_opens():
    system = nb.read_npz(HERE / "system-v1.npz")
    assert (system.size, system.n_electrons, system.spin, list(system.operators)) == (4, 1, 1, ["x", "Sx", "Sy", "Sz"])
    assert nb.hartree_fock(system).energy == pytest.approx(-1 + 0.25)


@pytest.mark.parametrize("name", ["g1g2:diagram=dsl", "pairs", "kbe:memory=1"])
def test_a_stored_run_of_version_3_resumes(name, cli):
    command = ["run", "methane", "--size", 5, "--propagator", name, "--steps", 40]
    shutil.copy(HERE / f"methane-v3-{name.partition(':')[0]}.h5", "resumed.h5")
    assert cli(*command, "--out", "resumed.h5", "--resume")[0] == cli(*command, "--out", "whole.h5")[0] == 0
    assert_same_run("resumed.h5", "whole.h5", extended=True)


def test_a_history_that_knows_its_commits_opens_without_their_repository(cli):
    found = json.loads(cli("report", "--asv", HERE / "asv-pairs-v2", "--json")[1])
    assert {each["subject"] for each in found["regressions"]} == {"Catch NaNs early"}
    assert (found["judged"], found["unjudged"]) == (3, [])


def test_version_1_of_negfbench_toml_is_read(tmp_path):
    shutil.copy(HERE / "negfbench-v1.toml", "negfbench.toml")
    project = read_project(tmp_path)
    assert (project.build, project.kernels) == ("cmake -B build && cmake --build build", ["perf/shim.f90"])
    assert project.env == {"FFLAGS": "-Ibuild/mod", "LDLIBS": "-Lbuild -lkbsolve"}


def test_a_state_of_version_2_starts_a_run_at_rest():
    state = nb.load_state(HERE / "state-v2-kbe.h5")
    system = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    assert state.settings["beta"] == 50 and nb.propagate(system, state, 0.05, 10, "kbe").energy_drift < 1e-6


def test_a_run_and_a_state_for_each_k_resume_and_a_system_keeps_its_cells(cli):
    command = ["run", HERE / "case-v1-lattice.toml", "--steps", 16]
    shutil.copy(HERE / "lattice-v4-kbe.h5", "resumed.h5")
    shutil.copy(HERE / "lattice-v3-kbe-state.h5", "resumed-state.h5")
    assert cli(*command, "--out", "resumed.h5", "--resume")[0] == cli(*command, "--out", "whole.h5")[0] == 0
    ours, theirs = (nb.load_run(f"{name}.h5").extras for name in ("resumed", "whole"))
    assert ours["lesser"].shape[1:] == (4, 1, 1) and len(ours["current_x at every step"]) == 17
    assert all(abs(ours[name] - theirs[name]).max() < 1e-8 for name in theirs)
    assert (nb.read_npz(HERE / "system-v2.npz").cells, nb.read_npz(HERE / "system-v1.npz").cells) == ((4,), None)
