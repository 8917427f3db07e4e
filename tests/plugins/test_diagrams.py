import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import assert_same_run, chain, chain_case, reference
from negfbench.model.samples import sample_system
from negfbench.model.system import in_spin_orbitals, scaled
from negfbench.toolkit import Team, smooth_step

RESUMMED = ["gw", "t-matrix", "dsl"]
TRACES = [
    (file, *key.split("/")[:2])
    for file in ("diagrams", "spin_orbitals")
    for key in reference(file)
    if key.endswith("/energy")
]
PROBE = np.diag([1.0, 0, -1, 0.5])

pytestmark = pytest.mark.filterwarnings("ignore:natural occupations leave")


@pytest.mark.parametrize(("file", "kind", "diagram"), TRACES)
def test_reference_traces(file, kind, diagram):
    data = reference(file)
    interaction = getattr(nb, kind.capitalize())(data[f"{kind}/interaction"])
    system = nb.System(data[f"{kind}/h"], interaction, spin_orbitals=file == "spin_orbitals")
    runs = [nb.propagate(system, data[f"{kind}/rho0"], 1.0, 4, "g1g2", diagram=diagram)]
    if diagram == "second-born":
        runs.append(nb.propagate(system, data[f"{kind}/rho0"], 0.025, 160, "gkba", stride=40))
    for run in runs:
        for name in ("rho", "energy", "correlation_energy"):
            np.testing.assert_allclose(getattr(run, name), data[f"{kind}/{diagram}/{name}"], atol=1e-6, rtol=0)
    assert runs[0].energy_drift < 1e-7


@pytest.mark.parametrize(("diagram", "power"), [("gw", 2), ("second-born", 3), ("t-matrix", 3), ("dsl", 4)])
def test_the_error_falls_with_the_coupling_as_tabled(diagram, power):
    system, rho0 = sample_system("general-complex", 4)

    def error(coupling):
        arguments = (scaled(system, coupling), rho0, 1.0, 1)
        ours = nb.propagate(*arguments, "g1g2", diagram=diagram, options={"tolerance": 1e-12})
        return abs(ours.rho - nb.propagate(*arguments, "exact", options={"tolerance": 1e-12}).rho).max()

    assert np.log2(error(0.1) / error(0.05)) == pytest.approx(power, abs=0.15)


@pytest.mark.parametrize("diagram", RESUMMED)
@pytest.mark.parametrize("doubled", [False, True])
def test_a_run_from_a_switched_state_is_the_tail_of_one_long_run(diagram, doubled):
    system = in_spin_orbitals(sample_system("general", 2)[0]) if doubled else sample_system("symmetric", 4)[0]

    def pulse(t):
        return max(t, 0) ** 4 * np.exp(-t * t) * PROBE

    schedule = {"drive": lambda t: pulse(t - 2), "ramp": lambda t: smooth_step(t / 2), "diagram": diagram}
    long = nb.propagate(system, nb.hartree_fock(system).rho, 0.5, 7, "g1g2", **schedule)
    state = nb.equilibrium(system, "g1g2", diagram=diagram, duration=2)
    tail = nb.propagate(system, state, 0.5, 3, "g1g2", drive=pulse)
    for name in ("rho", "energy", "correlation_energy"):
        np.testing.assert_allclose(getattr(tail, name), getattr(long, name)[4:], atol=1e-6, rtol=0)
    assert nb.propagate(system, state, 0.1, 3, "g1g2", kick=PROBE).energy_drift < 1e-7


def test_what_is_not_solved_is_refused_by_name():
    system, rho = chain()
    state = nb.equilibrium(system, "g1g2", diagram="gw", duration=3)
    for start, name, diagram, cause in [
        (rho, "gkba", "gw", "gkba does not solve the diagram gw; use g1g2"),
        (rho, "exact", "dsl", "exact does not solve the diagram dsl; use g1g2"),
        (rho, "g1g2", "tmatrix", "did you mean 't-matrix'"),
        (state, "gkba", None, "gkba does not solve the diagram gw"),
        (state, "g1g2", "dsl", "the state is one of gw"),
    ]:
        with pytest.raises(nb.InputError, match=cause):
            nb.propagate(system, start, 0.1, 1, name, diagram=diagram)
    two = Team()
    two.size = 2
    problem = nb.Problem(system=system, rho0=rho, dt=0.1, steps=1, options={"tolerance": 1e-8}, team=two)
    nb.propagators()["g1g2"].validate(problem)
    with pytest.raises(nb.InputError, match="cannot share gw"):
        nb.propagators()["g1g2"].validate(replace(problem, diagram="gw"))


def test_an_instability_ends_in_a_blow_up_and_not_in_ever_shorter_steps():
    setup = nb.cases()["hubbard"].build(4)
    with pytest.raises(nb.BlowUp, match=r"correlator grew.*the approximation itself fails.*another diagram"):
        nb.propagate(scaled(setup.system, 4), setup.rho0, 0.1, 200, "g1g2", diagram="dsl")


@pytest.mark.draws
def test_the_command_overlays_diagrams(cli):
    command = ["run", chain_case(), "--steps", 10, "--diagram", "second-born,gw", "--propagator", "gkba,g1g2,exact"]
    code, output, _ = cli(*command, "--json")
    found = json.loads(output)
    solvers = [("gkba", "second-born"), ("g1g2", "second-born"), ("g1g2", "gw"), ("exact", None)]
    assert (code, [(run["propagator"], run["diagram"]) for run in found["runs"]]) == (0, solvers)
    assert {"c-g1g2-gw.h5", "c-exact.h5", "c.png"} <= set(found["files"])
    for names in ("gkba", "exact", "kbe,g1g2"):
        assert (
            "does not solve the diagram gw; use g1g2" in cli(*command[:4], "--diagram", "gw", "--propagator", names)[2]
        )


def test_a_diagram_is_resumed_as_what_it_was(cli):
    case = chain_case("[initial]\nequilibrium = { duration = 2 }\n[[quench]]\noperator = 'x'")
    assert cli("run", case, "--steps", 20, "--diagram", "dsl", "--out", "whole.h5")[0] == 0
    assert cli("run", case, "--steps", 7, "--diagram", "dsl", "--out", "r.h5")[0] == 0
    assert cli("run", case, "--steps", 20, "--diagram", "gw", "--out", "r.h5", "--resume")[0] == 2
    assert cli("run", case, "--steps", 20, "--out", "r.h5", "--resume")[0] == 0
    assert_same_run("r.h5", "whole.h5", extended=True)


@pytest.mark.draws
def test_bench_ranks_diagrams_over_the_coupling(cli):
    code, output, _ = cli(
        "bench", "--diagrams", "gw,dsl", "--couplings", "0.2,0.4", "--system", chain_case(U=1), "--processes", 1
    )
    errors = {(cell.diagram, cell.coupling): cell.error for cell in nb.load_results("negfbench-results.json").diagrams}
    assert (code, "c.toml" in output, "Kernels" in output) == (0, True, False)
    assert errors["dsl", 0.2] < errors["dsl", 0.4] / 8 < errors["gw", 0.2]
    assert output.index("dsl by g1g2") < output.index("gw by g1g2")
    assert 'alt="Diagrams"' in Path("negfbench-results.html").read_text()
    for arguments, cause in [("--couplings 0", "must be positive"), ("--diagrams --sizes 40", "exact is limited")]:
        assert cause in cli("bench", *arguments.split())[2]


def test_a_run_that_blew_up_does_not_pass_for_the_more_accurate(cli):
    case = chain_case("[initial]\noccupations = [1, 1, 0, 0]\n[run]\ndt = 0.1\nsteps = 60", U=4)
    code, output, _ = cli("run", case, "--propagator", "g1g2,exact", "--diagram", "dsl")
    assert (code, output.count(", to t = 4.3 only")) == (1, 1)
