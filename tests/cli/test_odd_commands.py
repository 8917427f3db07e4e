"""Whatever the sizes, steps and options, a command gives a sound result or one line that says why not."""

import json
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import negfbench as nb
from helpers import ROOT
from negfbench.harness.results import style

ODD = ["0", "-1", "1e-300", "1e300", "nan", "inf", "x", "", "1" + "0" * 400, "1e12"]
SHARED_FIXTURES = [HealthCheck.function_scoped_fixture]


def mostly(*usual):
    return st.integers(0, 11).flatmap(lambda draw: st.sampled_from(ODD if draw == 7 else list(map(str, usual))))


def options(**choices):
    chosen = st.fixed_dictionaries({}, optional=choices)
    return chosen.map(lambda given: [f"--{name.replace('_', '-')}={value}" for name, value in given.items()])


def table(title, **keys):
    return st.fixed_dictionaries(keys).map(
        lambda given: "\n".join([title, *(f"{k} = {v}" for k, v in given.items()), ""])
    )


OPERATOR = st.just("'x'")
CASE_FILES = st.tuples(
    table(
        "[system]", lattice=st.just("'chain'"), sites=mostly(1, 2, 3), U=mostly(0, 1, -2, 30), electrons=mostly(0, 2)
    ),
    st.just("") | table("[[kick]]", operator=OPERATOR, strength=mostly(1e-3, 5), time=mostly(0, 0.3)),
    st.just("") | table("[[pulse]]", operator=OPERATOR, amplitude=mostly(1, 50), time=mostly(0.1), width=mostly(0.3)),
    st.just("") | table("[[quench]]", operator=OPERATOR, strength=mostly(2), time=mostly(0.07, 0.1)),
    st.just("") | table("[switching]", duration=mostly(0.2), strength=mostly(0.5), mean_field=st.just("true")),
).map("".join)
RUN_OPTIONS = options(
    dt=mostly(0.01, 0.1, 0.7, 1e-9),
    stride=mostly(1, 1, 3),
    switch_on=mostly(0.1, 5),
    propagator=mostly("gkba", "g1g2", "kbe", "exact", "pairs", "gkba,g1g2"),
    checkpoint_every=mostly(0, 1),
)
SOLVER_OPTIONS = st.one_of(
    st.just([]),
    options(kernel=mostly("einsum", "gemm"), option=mostly("scheme=plain", "scheme=3")),
    options(option=mostly(1e-3, 1e-14, 50).map("tolerance={}".format)),
)


def answer(cli, *command):
    """The JSON of a command that succeeds, or None after a clear refusal or failure."""
    code, out, err = cli(*command, "--json")
    errors = [line for line in err.splitlines() if not line.startswith("negfbench: warning: ")]
    assert "encountered in" not in err
    if code:
        assert (code in (1, 2), len(errors), errors[0].startswith("negfbench: ")) == (True, 1, True), err
        assert code == 2 or "blew up" in err or "stopped after" in err
        return None
    assert not errors
    return json.loads(out, parse_constant=lambda name: pytest.fail(f"{name} in the output"))


NAMED_CASES = st.tuples(st.sampled_from(["hubbard", "ohno", "methane"]), mostly(2, 3, 5))


@pytest.mark.slow
def test_run(cli, monkeypatch):
    # Drawing is tried below, and would take all the time here.
    monkeypatch.setattr(style, "save_figure", lambda *_, **__: [])
    succeeded = []

    @settings(max_examples=200)
    @given(st.one_of(NAMED_CASES, CASE_FILES, CASE_FILES), mostly(0, 1, 3, 6, 12), RUN_OPTIONS, SOLVER_OPTIONS)
    def try_one(source, steps, usual, solver):
        with tempfile.TemporaryDirectory(dir=".") as folder, chdir(folder):
            if isinstance(source, str):
                Path("c.toml").write_text(source)
            case = ["c.toml"] if isinstance(source, str) else [source[0], f"--size={source[1]}"]
            found = answer(cli, "run", *case, f"--steps={steps}", *usual, *solver)
            succeeded.append(bool(found))
            for name in (
                [name for name in found["files"] if name.endswith(".h5") and "state" not in name] if found else ()
            ):
                run = nb.load_run(name)
                assert run.settings["steps_done"] == int(steps)
                assert all(np.isfinite(values).all() for values in (run.rho, run.energy, *run.observables.values()))
            assert not list(Path().glob(".*"))

    try_one()
    assert 0.15 < np.mean(succeeded) < 0.85


@pytest.mark.parametrize("steps", [0, 1, 4])
@pytest.mark.parametrize("sites", [1, 2])
@pytest.mark.draws
@pytest.mark.slow
def test_the_shortest_runs_are_drawn(cli, sites, steps):
    system = f'[system]\nlattice = "chain"\nsites = {sites}\nU = 1\nelectrons = 2\n'
    Path("c.toml").write_text(system + "[[kick]]\noperator = 'x'\nstrength = 0.01")
    assert "c.png" in answer(cli, "run", "c.toml", "--steps", steps, "--propagator", "kbe")["files"]


WORKLOAD_OPTIONS = ["sizes", "batches", "steps", "threads", "seed", "budget", "timeout", "memory-limit"]
RESULTS = ROOT / "tests/formats/results-v1.json"
SMALL = ["--interactions=diagonal", "--sizes=2", "--batches=1"]
OTHER_COMMANDS = {
    ("bench", "--kernels=einsum", "--processes=1", *SMALL): [*WORKLOAD_OPTIONS, "processes", "fit"],
    ("versus", "einsum", "opt_einsum", "--time=0.1", *SMALL): ["sizes", "steps", "threads", "precision"],
    ("check", "--propagators=exact"): ["timeout"],
    ("compare", RESULTS, RESULTS): ["threshold"],
    ("report", RESULTS, "--out=r.html"): ["fit"],
    ("paper",): ["shorten"],
}


@settings(max_examples=40, suppress_health_check=SHARED_FIXTURES)
@given(
    choice=st.sampled_from([(command, name) for command, names in OTHER_COMMANDS.items() for name in names]),
    value=st.sampled_from([*(each for each in ODD if each != "1e-300"), "1,", "2,1", "99999999999"]),
)
def test_the_other_commands(cli, choice, value):
    command, name = choice
    with tempfile.TemporaryDirectory(dir=".") as folder, chdir(folder):
        code, out, err = cli(*command, f"--{name}={value}", "--json")
        if code == 2:
            assert (out, err.count("\n")) == ("", 1)
        else:
            assert json.loads(out)
