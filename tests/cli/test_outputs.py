import errno
import fcntl
import json
import os
from pathlib import Path

import pytest

import negfbench as nb
from helpers import ROOT, cell, chain_case, held_once_saved, python, results_of

SHORT = ("run", "hubbard", "--size", 2, "--steps", 2)
SWEEP = ("bench", "--kernels", "einsum", "--interactions", "diagonal", "--sizes", 2, "--batches", 1, "--processes", 1)


@pytest.mark.parametrize(
    ("mine", "command"),
    [
        ("mine.csv", (*SHORT, "--out", "mine.h5")),
        ("mine.png", (*SHORT, "--out", "mine.h5", "--resume")),
        ("mine-absorption.csv", ("run", "c.toml", "--out", "mine.h5")),
        ("mine-unkicked.h5", ("run", "c.toml", "--out", "mine.h5")),
        ("mine.png", (*SWEEP, "--out", "mine.json")),
        ("mine.csv", (*SWEEP, "--csv", "mine.csv")),
        ("keep.json", ("report", "old.json", "--out", "keep.json")),
        ("old.html", ("report", "old.json")),
        ("mine.csv", ("report", "old.json", "--csv", "mine.csv")),
        ("scaling.pdf", ("report", "old.json", "--figures", ".")),
        ("scaling.svg", ("paper", "--out", ".")),
    ],
)
def test_a_file_that_is_someone_elses_is_left_alone(cli, mine, command):
    results_of(cell("einsum", 4, 1e-5)).save("old.json")
    chain_case("[[kick]]\noperator = 'x'\nstrength = 0.01")
    Path(mine).write_text("precious")
    code, _, message = cli(*command)
    assert (code, f"{mine} exists" in message, "--force" in message) == (2, True, True)
    assert Path(mine).read_text() == "precious"
    assert set(os.listdir()) == {"old.json", "c.toml", mine}


def test_a_report_replaces_its_own_files_and_with_force_any_but_its_input(cli):
    command = ("report", ROOT / "tests/formats/results-v1.json", "--out", "r.html", "--csv", "r.csv", "--figures", "f")
    Path("r.html").write_text("precious")
    assert [cli(*command, *more)[0] for more in (["--force"], [])] == [0, 0]
    results_of(cell("einsum", 4, 1e-5)).save("old.json")
    assert "is the input" in cli("report", "old.json", "--out", "old.json", "--force")[2]


def test_a_file_that_appears_before_a_resume_neither_blocks_it_nor_is_lost(cli):
    assert cli(*SHORT, "--out", "r.h5")[0] == 0
    Path("r.csv").write_text("precious")
    code, _, message = cli(*SHORT, "--steps", 4, "--out", "r.h5", "--resume")
    assert (code, "r-2.csv is written instead" in message) == (0, True)
    assert (Path("r.csv").read_text(), len(Path("r-2.csv").read_text().splitlines())) == ("precious", 6)
    assert not Path("r-2.png").exists()


def test_different_outs_share_no_side_file(cli):
    outs = ["U0.5", "U0.75", "a.h5", "a.hdf5", "a"]
    files = [json.loads(cli(*SHORT, "--out", out, "--force", "--json")[1])["files"] for out in outs]
    assert files[0] == ["U0.5", "U0.5.csv", "U0.5.png"]
    assert files[2] == ["a.h5", "a.csv", "a.png"]
    assert len({name for each in files for name in each}) == 3 * len(outs)


def test_a_live_job_holds_its_name_and_a_killed_one_does_not(cli):
    command = ["run", "hubbard", "--size", 4, "--propagator", "gkba", "--out", "r.h5"]
    with held_once_saved([*command, "--steps", 100], "r.h5"):
        for flag in ("--force", "--resume"):
            code, _, message = cli(*command, flag)
            assert (code, "another job is writing r.h5" in message) == (2, True)
    assert cli(*command, "--resume", "--steps", nb.load_run("r.h5").settings["steps_done"] + 1)[0] == 0
    assert sorted(os.listdir()) == ["r.csv", "r.h5", "r.png"]


PAIRS = """
import contextlib, io, json, multiprocessing, os
from negfbench.cli import main
from shortened import shorten

# Plots are placed as tables are.
shorten()

def job(steps, out, barrier, answers):
    barrier.wait()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = main(["run", "hubbard", "--size", "2", "--kernel", "einsum", "--steps", str(steps), "--json", *out])
    answers.put((steps, code, printed.getvalue()))

main(["run", "hubbard", "--size", "2", "--kernel", "einsum", "--steps", "1", "--out", "warm.h5"])
context, found = multiprocessing.get_context("fork"), []
for pair in range(40):
    barrier, answers = context.Barrier(2), context.Queue()
    out = ["--out", f"same{pair}.h5"] if pair < 20 else []
    jobs = [context.Process(target=job, args=(steps, out, barrier, answers)) for steps in (6 + 2 * pair, 7 + 2 * pair)]
    for each in jobs:
        each.start()
    found.append([answers.get(timeout=100) for _ in jobs])
    for each in jobs:
        each.join()
json.dump(found, open("found.json", "w"))
"""


def test_twenty_pairs_on_one_out_and_twenty_on_none_lose_nothing():
    done = python("-c", PAIRS, site=ROOT / "tests")
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    for number, pair in enumerate(json.loads(Path("found.json").read_text())):
        assert sorted(code for _, code, _ in pair) == ([0, 2] if number < 20 else [0, 0])
        for steps, _, printed in [answer for answer in pair if answer[1] == 0]:
            result, table = json.loads(printed)["files"]
            assert len(nb.load_run(result).times) == len(Path(table).read_text().splitlines()) - 1 == steps + 1


def test_a_file_system_without_locks_is_named_and_used(cli, monkeypatch):
    def lockf(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "lockf", lockf)
    code, _, message = cli(*SHORT)
    assert (code, message.count("has no locks")) == (0, 1)


def test_a_pipe_is_no_place_for_a_result(cli):
    os.mkfifo("pipe")
    assert "device or pipe" in cli(*SHORT, "--out", "pipe", "--force")[2]
    assert Path("pipe").is_fifo()


def test_nor_do_overlays_and_unkicked_runs(cli):
    case = chain_case("[[kick]]\noperator = 'x'\nstrength = 0.01\n[run]\nsteps = 1")
    commands = [("--out", "m.h5", "--propagator", "g1g2,exact"), ("--out", "m.hdf5"), ("--out", "r.h5"), ("--out", "r")]
    files = [name for more in commands for name in json.loads(cli("run", case, *more, "--json")[1])["files"]]
    assert len(set(files)) == len(files)
