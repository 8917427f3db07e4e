import json
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

import negfbench as nb
from helpers import ROOT, assert_same_run, fake_kernel, held_once_saved, negfbench, python, write
from negfbench.host.ranks import usable_cores

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and mpiexec")
CASE = ROOT / "tests/formats/case-v1.toml"


def ranks(count):
    return [MPIEXEC, "-n", str(count)]


@pytest.mark.parametrize("count", [1, 2, 3])
def test_ranks_give_the_serial_trajectory(count):
    script = """
import numpy as np, negfbench as nb
from mpi4py import MPI
from negfbench.model.samples import sample_system
import sys
seen = []
for family in ("diagonal", "symmetric", "general", "general-complex", "general", "general-complex"):
    # The second time, g1g2 keeps a quarter of the correlator.
    plugin = sys.modules[nb.propagators()["g1g2"].evolve.__module__]
    plugin.SMALLEST_QUARTER, seen = 1 if family in seen else 99, [*seen, family]
    for propagator, options in (("gkba", {}), ("gkba", {"scheme": "plain"}), ("g1g2", {})):
        arguments = (*sample_system(family, 4), 0.02, 11, propagator)
        if family == "symmetric" or seen.count(family) == 2:
            system = nb.System(arguments[0].h, arguments[0].interaction, 2, spin_orbitals=family != "general")
            arguments = (system, nb.equilibrium(system, duration=0.5), *arguments[2:])
        serial = nb.propagate(*arguments, ramp=np.cos, options=options)
        shared = nb.propagate(*arguments, ramp=np.cos, options=options, comm=MPI.COMM_WORLD)
        difference = max(np.abs(shared.rho - serial.rho).max(), np.abs(shared.energy - serial.energy).max())
        differences = MPI.COMM_WORLD.gather(difference)
        if differences:
            print(propagator, shared.settings["ranks"], max(differences))
"""
    done = python("-c", script, launcher=ranks(count))
    lines = [line.split() for line in done.stdout.splitlines()]
    assert len(lines) == 18, done.stderr
    for propagator, used, difference in lines:
        assert int(used) == count
        assert float(difference) < (1e-10 if propagator == "gkba" else 5e-8)


@pytest.mark.parametrize("propagator", ["gkba", "g1g2"])
def test_one_rank_reports_and_checkpoints_move_between_rank_counts(cli, propagator):
    command = ["run", CASE, "--propagator", propagator]
    for count, steps in ((3, 10), (2, 20)):
        done = negfbench(*command, "--steps", steps, "--out", "r.h5", "--resume", "--json", launcher=ranks(count))
        assert json.loads(done.stdout)["runs"][0]["ranks"] == count, done.stderr
    assert cli(*command, "--steps", 30, "--out", "r.h5", "--resume")[0] == 0
    assert cli(*command, "--steps", 30, "--out", "whole.h5")[0] == 0
    assert_same_run("r.h5", "whole.h5", extended=True)


def test_ranks_share_the_momenta_of_a_lattice_and_resume_on_any_number(cli):
    command = ["run", ROOT / "tests/formats/case-v1-lattice.toml", "--propagator", "kbe:memory=1"]
    for count, steps in ((3, 10), (2, 30)):
        done = negfbench(*command, "--steps", steps, "--out", "r.h5", "--resume", "--json", launcher=ranks(count))
        assert json.loads(done.stdout)["runs"][0]["ranks"] == count, done.stderr
    assert cli(*command, "--steps", 40, "--out", "r.h5", "--resume")[0] == 0
    assert cli(*command, "--steps", 40, "--out", "whole.h5")[0] == 0
    ours, whole = nb.load_run("r.h5"), nb.load_run("whole.h5")
    assert abs(ours.rho - whole.rho).max() < 1e-12 and abs(ours.extras["lesser"] - whole.extras["lesser"]).max() < 1e-12


def test_ranks_draw_the_same_stochastic_samples(cli):
    run = ["run", "hydrogen", "--size", 4, "--steps", 12, "--propagator", "gkba", "--kernel", "stochastic:seed=3"]
    assert cli(*run, "--out", "serial.h5")[0] == 0
    assert negfbench(*run, "--out", "two.h5", launcher=ranks(2), in_full=True).returncode == 0
    assert abs(nb.load_run("serial.h5").rho - nb.load_run("two.h5").rho).max() < 1e-10


def test_a_propagator_that_cannot_be_shared_says_so_once():
    done = negfbench("run", "hubbard", "--propagator", "kbe", "--steps", 5, launcher=ranks(2))
    assert (done.returncode, done.stderr.count("kbe cannot be shared")) == (2, 1)


def test_a_spectrum_is_not_left_to_the_gkba_because_only_that_can_be_shared():
    done = negfbench("run", ROOT / "examples/spectrum.toml", launcher=ranks(2))
    assert (done.returncode, done.stderr.count("pairs cannot be shared")) == (2, 1)


def test_an_error_on_one_rank_ends_the_job_with_its_message(tmp_path):
    fake_kernel(tmp_path / "site", "picky", "assert os.environ['PMI_RANK'] != '1', 'not on this rank'")
    done = negfbench("run", "hubbard", "--kernel", "picky", launcher=ranks(2), site=tmp_path / "site")
    assert done.returncode != 0
    assert "rank 1" in done.stderr
    assert "not on this rank" in done.stderr


def test_killing_one_rank_ends_the_job_and_resume_completes_it(cli):
    command = ["run", "hubbard", "--size", 4, "--steps", 100, "--propagator", "gkba"]
    with held_once_saved([*command, "--out", "r.h5"], "r.h5", ranks(2)) as process:
        children = psutil.Process(process.pid).children(recursive=True)
        [child for child in children if "hubbard" in child.cmdline()][-1].kill()
        assert process.wait(30) != 0
    assert cli(*command, "--out", "r.h5", "--resume")[0] == 0
    assert cli(*command, "--out", "whole.h5")[0] == 0
    assert_same_run("r.h5", "whole.h5")


def test_ranks_do_not_oversubscribe_the_node():
    script = """
import negfbench as nb
from mpi4py import MPI
from negfbench.model.samples import sample_system
from negfbench.host.threads import thread_count
seen = set()
nb.propagate(*sample_system("diagonal", 2), 0.01, 1, comm=MPI.COMM_WORLD, progress=lambda *_: seen.add(thread_count()))
most = MPI.COMM_WORLD.allreduce(max(seen), MPI.MAX)
if MPI.COMM_WORLD.rank == 0:
    print(most)
"""
    done = python("-c", script, launcher=ranks(2), env={"OPENBLAS_NUM_THREADS": str(usable_cores())})
    assert 1 <= int(done.stdout) <= max(1, usable_cores() // 2)


@pytest.mark.skipif(usable_cores() < 2, reason="needs two cores")
def test_a_sweep_is_dealt_out():
    sweep = [
        "bench",
        "--kernels",
        "einsum,opt_einsum",
        "--interactions",
        "symmetric",
        "--sizes",
        "2,3,4",
        "--batches",
        1,
    ]
    done = negfbench(*sweep, "--processes", 2, "--out", "b.json", launcher=ranks(2), in_full=True)
    assert (done.returncode, done.stdout.count("Saved")) == (0, 1), done.stderr
    results = nb.load_results("b.json")
    assert results.settings["ranks"] == 2
    assert [(cell.size, cell.ok, bool(cell.host)) for cell in results.cells] == [
        (n, True, True) for n in (2, 2, 3, 3, 4, 4)
    ]


def test_ranks_share_the_sizes_of_a_users_benchmark():
    if usable_cores() < 2:
        pytest.skip("needs two cores")
    sweep = ["bench", "--benchmark", ROOT / "examples/hartree.py", "--processes", 1, "--out", "b.json"]
    done = negfbench(*sweep, launcher=ranks(2))
    assert [(cell.size, cell.ok) for cell in nb.load_results("b.json").cells] == [(n, True) for n in (8, 16, 32)], done


def test_a_launcher_without_mpi4py_is_explained(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/mpi4py.py").write_text("raise ImportError('absent')")
    assert negfbench("run", "hubbard", "--steps", 1, site=tmp_path / "site").returncode == 0
    done = negfbench("run", "hubbard", site=tmp_path / "site", env={"PMI_SIZE": "2"})
    assert (done.returncode, "mpi4py does not load" in done.stderr) == (2, True)


def test_a_launcher_that_gives_only_a_port():
    done = negfbench("run", "hubbard", "--steps", 2, "--json", launcher=[MPIEXEC, "-pmi-port", "-n", "2"])
    assert json.loads(done.stdout)["runs"][0]["ranks"] == 2, done.stderr


def test_serial_and_mpi_can_be_said_outright():
    command = ["run", "hubbard", "--steps", 2]
    assert negfbench(*command, "--serial", launcher=ranks(2)).stdout.count("Saved") == 2
    assert "2 ranks" in negfbench(*command, "--mpi", launcher=ranks(2)).stdout


def test_the_variables_of_a_slurm_step_leave_a_way_out():
    step, command = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}, ["run", "hubbard", "--steps", 2]
    assert negfbench("--version", env=step).returncode == 0
    refused = negfbench(*command, env=step)
    assert (refused.returncode, "--serial" in refused.stderr) == (2, True)
    assert negfbench(*command, "--serial", env=step).returncode == 0
    assert negfbench(*command, env=step | {"SLURM_PTY_PORT": "1"}).returncode == 0


@pytest.mark.skipif(usable_cores() < 2, reason="needs two cores")
def test_a_kernel_that_imports_mpi_is_timed_under_a_launcher():
    text = """
        import numpy as np, negfbench as nb
        from mpi4py import MPI
        nb.register(nb.Benchmark(name="sums", inputs=lambda n, rng: rng.random(n), reference=np.cumsum, sizes=[4, 8]))
        nb.register(lambda x: np.cumsum(x) * MPI.COMM_WORLD.size, name="alone", benchmark="sums")
    """
    done = negfbench("bench", "--benchmark", write("op.py", text), "--processes", 1, "--json", launcher=ranks(2))
    assert [cell["status"] for cell in json.loads(done.stdout)["cells"]] == ["ok", "ok"], done.stderr
