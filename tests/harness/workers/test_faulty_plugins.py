import json
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, fake_kernel, fake_plugin, held_once_saved, negfbench
from negfbench.harness.workers.messages import Failure
from negfbench.harness.workers.worker import Worker

FAULTS = {
    "subtle": ("result[-1, 0, 0] *= 1 + 1e-8 * (size > 8)", "wrong", "relative error"),
    "raises": ("assert size <= 8, 'too big for me'", "error", "too big for me"),
    "segfaults": ("size == 9 and ctypes.string_at(0)", "crashed", "SIGSEGV"),
    "exits": ("size == 9 and os._exit(7)", "crashed", "code 7"),
    "hangs": ("size == 9 and __import__('helpers').hang()", "timeout", "time limit"),
    "eats": ("size == 9 and [np.ones(2**24) for _ in range(24)]", "memory", "memory limit"),
    "mutates": ("G *= 1 + (size == 9)", "wrong", "changed its input"),
}


@pytest.fixture
def site(tmp_path):
    for name, (fault, _, _) in FAULTS.items():
        fake_kernel(tmp_path / "site", name, fault)
    fake_plugin(tmp_path / "site", "unloadable", "import no_such_module")
    clock = f"""
        import sys
        sys.path.append({str(ROOT / "tests")!r})
        import helpers
        from negfbench.harness.workers.worker import Worker
        Worker._is_overdue = helpers.hangs
        negfbench_cases = helpers.nb.hookimpl(lambda: [])
    """
    fake_plugin(tmp_path / "site", "clock", clock)
    return tmp_path / "site"


def test_a_call_is_stopped_when_its_time_is_up():
    with Worker(timeout=0.1) as worker, pytest.raises(Failure, match=r"time limit of 0\.1 s"):
        worker.call(time.sleep, 1000)


def test_each_fault_costs_only_its_own_cell(site):
    done = negfbench(
        *("bench", "--kernels", ",".join(["einsum", *FAULTS]), "--interactions", "symmetric", "--sizes", "6,9,10"),
        *("--batches", 2, "--memory-limit", 0.5, "--processes", 1, "--out", "r.json"),
        site=site,
    )
    assert done.returncode == 1
    assert "unloadable" in done.stdout
    rows = {(row["kernel"], row["size"]): row for row in nb.load_results("r.json").rows()}
    for name, (_, status, cause) in FAULTS.items():
        assert (rows[name, 6]["status"], rows[name, 9]["status"]) == ("ok", status)
        assert cause in rows[name, 9]["detail"]
        assert rows[name, 9]["seconds"] is None
        assert (rows[name, 6]["rank"] is None) == (status == "wrong")
    assert all(rows[name, 10]["status"] == "ok" for name in ("einsum", "segfaults", "exits", "hangs", "eats"))


def test_check_survives_and_names_them(site):
    done = negfbench("check", "--kernels", "subtle,segfaults,hangs", "--json", site=site)
    failed = {(c["plugin"], c["status"]) for c in json.loads(done.stdout)["checks"] if c["status"] != "ok"}
    assert done.returncode == 1
    assert failed == {("subtle", "wrong"), ("segfaults", "crashed"), ("hangs", "timeout"), ("hangs", "skipped")}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_keeps_its_cells_and_resumes(stop, cli):
    sweep = ["--kernels", "einsum", "--interactions", "symmetric", "--sizes", "2,3,4,5,6,7", "--batches", "1"]
    with held_once_saved(["bench", *sweep, "--processes", 2, "--out", "r.json"], "r.json") as process:
        process.send_signal(stop)
        Path("go").touch()
        process.wait()
    kept = nb.load_results("r.json").cells
    assert 1 <= len(kept) < 6
    assert cli("bench", "--resume", "--out", "r.json", "--seed", 5)[0] == 2
    assert cli("bench", "--resume", "--out", "r.json")[0] == 0
    cells = nb.load_results("r.json").cells
    assert [cell.size for cell in cells] == [2, 3, 4, 5, 6, 7]
    assert all(len(cell.samples) == 2 for cell in cells)
    assert [cell.samples[:1] for cell in cells[: len(kept)]] == [cell.samples[:1] for cell in kept]


@pytest.mark.parametrize("family", ["general", "general-fourfold", "general-complex"])
def test_a_kernel_that_counts_on_a_low_rank_is_wrong(family):
    def factory(interaction):
        n = interaction.size
        left, values, right = np.linalg.svd(interaction.v.transpose(0, 3, 1, 2).reshape(n * n, -1))
        kept = (left[:, : 2 * n] * values[: 2 * n]) @ right[: 2 * n]
        return nb.self_energy(nb.General.from_chemist(kept.reshape((n,) * 4), symmetry=4), "einsum")

    nb.register(nb.Kernel(name="truncated", factory=factory, kinds="general"))
    assert nb.measure(["truncated"], [family], [10], batches=[1], processes=1).cells[0].status == "wrong"
