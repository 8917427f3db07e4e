"""kbe for each k, held against its dense path and against another code."""

from dataclasses import replace

import numpy as np
import pytest

import negfbench as nb
from helpers import assert_same_run, write
from negfbench.physics.run import problems
from negfbench.toolkit import Cells, dagger

LATTICES = {
    "ring": 'lattice = "ring"\nsites = 6\nelectrons = 4',
    "square": 'lattice = "square"\nperiodic = true\nsites = [4, 4]\nelectrons = 16',
    "honeycomb": 'lattice = "honeycomb"\nperiodic = true\nsites = [2, 3]\nelectrons = 12\npotential = [0.3, -0.3]',
}
PULSE = '[[pulse]]\ndirection = "x"\namplitude = 0.8\nfrequency = 3\ntime = 0.4\nwidth = 0.3\n'


def case(lattice, more=PULSE):
    text = f"[system]\n{LATTICES[lattice]}\nU = 2\n[initial]\nequilibrium = {{ beta = 2 }}\n{more}"
    return write(f"{lattice}.toml", text + "[run]\ndt = 0.04\nsteps = 20\n")


def generic(shape=(3, 2), size=2, seed=0):
    """A complex lattice with no mirror symmetry and unequal U, a matrix that repeats, and the same without cells."""
    rng, cells = np.random.default_rng(seed), Cells(shape)
    blocks = rng.normal(size=(2, cells.count, size, size, 2)).view(complex)[..., 0]
    h, other = cells.dense((blocks + dagger(blocks)) / 3)
    parts = h, nb.Diagonal(np.tile(rng.uniform(1, 2, size), cells.count)), 2 * (len(h) // 3)
    return nb.System(*parts, cells=shape), other, nb.System(*parts)


def assert_alike(ours, dense):
    assert ours.settings["momentum"] and ours.kernel is None and "momentum" not in dense.settings
    for name in ("rho", "energy", "correlation_energy", "natural_occupations"):
        np.testing.assert_allclose(getattr(ours, name), getattr(dense, name), rtol=0, atol=1e-9)


@pytest.mark.parametrize("lattice", LATTICES)
def test_a_driven_lattice_matches_the_dense_path(lattice):
    ours, dense = (nb.run_case(case(lattice), propagator=name) for name in ("kbe", "kbe:momentum=false"))
    assert_alike(ours, dense)
    assert ours.settings["initial"]["momentum"] and "momentum" not in dense.settings["initial"]
    assert np.ptp(ours.observables["current_x"]) > 0.1
    for name in ("current_x", "double_occupancy", "spectral_function"):
        np.testing.assert_allclose(ours.observables[name], dense.observables[name], atol=1e-9)
    for by_momentum in (False, True):
        green = [nb.green_function(run, "greater", by_momentum=by_momentum) for run in (ours, dense)]
        signals = [nb.photoemission(run, 0.4, 0.1, by_momentum=by_momentum) for run in (ours, dense)]
        np.testing.assert_allclose(*green, atol=1e-9)
        np.testing.assert_allclose(signals[0][1], signals[1][1], atol=1e-9)


@pytest.mark.parametrize(("shape", "size"), [((5,), 1), ((3, 2), 2), ((2, 1, 2), 3)])
def test_a_kick_a_ramp_and_either_form_of_the_state_give_the_same_run(shape, size):
    system, other, plain = generic(shape, size)
    events = {"drive": lambda t: np.sin(t) * other, "ramp": lambda t: 1 - t / 3, "kick": other.T / 5}
    in_blocks, whole = (nb.equilibrium(each, "kbe", beta=3, tolerance=1e-12) for each in (system, plain))
    assert in_blocks.arrays["G"].ndim == 4 and "for each k" in repr(in_blocks) and in_blocks.settings["kernel"] is None
    dense = nb.propagate(plain, whole, 0.05, 14, "kbe", ramp_mean_field=True, **events)
    for state in (in_blocks, whole):
        ours = nb.propagate(system, state, 0.05, 14, "kbe", ramp_mean_field=True, **events)
        assert_alike(ours, dense)
    assert_alike(ours, nb.propagate(plain, in_blocks, 0.05, 14, "kbe", ramp_mean_field=True, **events))
    for orbital in (None, np.cos(np.arange(system.size)) + 0.5j):
        curves = [nb.spectral_function(run, orbital=orbital)[1] for run in (ours, dense)]
        np.testing.assert_allclose(*curves, atol=1e-9)


@pytest.mark.filterwarnings("ignore::negfbench.PhysicsWarning")
@pytest.mark.parametrize("orbital", [None, 1])
def test_a_state_in_blocks_has_the_lines_of_its_levels(orbital):
    hop = np.roll(np.eye(6), 1, axis=0)
    state = nb.equilibrium(nb.System(-hop - hop.T, nb.Diagonal(np.zeros(6)), 6, cells=6), "kbe", beta=30)
    energies, weights = nb.spectral_lines(state, orbital=orbital)
    assert energies == pytest.approx([-2, -1, 1, 2], abs=1e-6)
    assert weights == pytest.approx(np.array([1, 2, 2, 1]) / (1 if orbital is None else 6), abs=1e-6)


@pytest.mark.parametrize(("side", "start", "end"), [(4, -1.412278, -1.30065), (8, -1.440767, -1.32512)])
def test_the_quench_of_a_square_lattice_agrees_with_h_nessi(side, start, end):
    """The values are from H-NESSi (Blommel et al., arXiv:2604.05319), and are good to 3e-5."""
    run = nb.run_case("square", size=side**2, equilibrium={"beta": 2})
    kinetic = run.expectation(nb.cases()["square"].build(side**2).system.h) / side**2
    assert run.times[-1] == 5 and kinetic[[0, -1]] == pytest.approx([start, end], abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*does not resolve the drive")
@pytest.mark.parametrize("what", ["h", "U", "V", "rho0", "kick", "state", "brief drive"])
def test_whatever_does_not_repeat_takes_the_dense_path(what):
    system, other, _ = generic()
    local = np.diag(1e-6 * (np.arange(system.size) == 7))
    h, interaction, U = system.h + local * (what == "h"), system.interaction, system.interaction.U
    interaction = {"U": nb.Diagonal(U + local.diagonal()), "V": nb.Symmetric(np.diag(U))}.get(what, interaction)
    start = np.eye(system.size) / 3 + other / 20 + local * (what == "rho0")
    if what == "state":
        start = nb.equilibrium(nb.System(h + local, interaction, 8, cells=system.cells), "kbe", beta=1)
    drive = (lambda t: other + local * (0.36 < t < 0.37)) if what == "brief drive" else None
    runs = [
        nb.propagate(each, start, 0.05, 10, "kbe", drive=drive, kick=local if what == "kick" else None)
        for each in (nb.System(h, interaction, 8, cells=cells) for cells in (system.cells, None))
    ]
    assert runs[0].kernel == "gemm" and "momentum" not in runs[0].settings
    np.testing.assert_array_equal(runs[0].rho, runs[1].rho)


def test_a_drive_that_repeats_but_is_not_hermitian_is_refused():
    system, other, _ = generic()
    with pytest.raises(nb.InputError, match="must be Hermitian"):
        nb.propagate(system, np.eye(12) / 3, 0.05, 10, "kbe", drive=lambda t: 1j * t * other)


@pytest.mark.filterwarnings("ignore::negfbench.PhysicsWarning")
def test_a_memory_drops_the_same_and_resumes():
    system, other, plain = generic((4,), 1)
    state = nb.equilibrium(system, "kbe", beta=2)

    def run(system, steps, **more):
        return nb.propagate(system, state, 0.05, steps, "kbe:memory=1", drive=lambda t: t * other / 3, **more)

    ours, dense = run(system, 40, out="whole.h5"), run(plain, 40)
    assert_alike(ours, dense)
    assert ours.extras["dropped_steps"] and ours.extras["sigma_at_cut"] == pytest.approx(dense.extras["sigma_at_cut"])
    for steps in (3, 12, 30, 40):
        run(system, steps, out="parts.h5", resume=True)
    assert_same_run("parts.h5", "whole.h5", extended=True)


@pytest.mark.parametrize("name", ["kbe", "kbe:momentum=false"])
def test_a_run_that_began_densely_goes_on_so(name):
    system, _, plain = generic()
    nb.propagate(plain, start := np.eye(12) / 3, 0.05, 8, "kbe", out="old.h5")
    resumed = nb.propagate(system, start, 0.05, 16, name, out="old.h5", resume=True)
    assert_alike(nb.propagate(system, start, 0.05, 16, "kbe"), resumed)


def test_a_run_in_blocks_goes_on_densely_once_its_drive_stops_repeating():
    system, other, plain = generic()
    state, local = nb.equilibrium(system, "kbe", beta=2), np.diag(np.arange(12.0))

    def run(system, steps, **more):
        return nb.propagate(
            system, state, 0.05, steps, "kbe", drive=lambda t: other / 3 + max(0, t - 0.5) ** 4 * local, **more
        )

    assert run(system, 8, out="r.h5").settings["momentum"]
    with pytest.raises(nb.InputError, match=r"it has cells = \(3, 2\)"):
        run(plain, 16, out="r.h5", resume=True)
    resumed, whole = run(system, 16, out="r.h5", resume=True), run(plain, 16)
    assert resumed.kernel == "gemm" and "momentum" not in resumed.settings
    np.testing.assert_allclose(resumed.extras["lesser"], whole.extras["lesser"], atol=1e-12)


@pytest.mark.filterwarnings("ignore::negfbench.PhysicsWarning")
def test_the_reference_of_a_local_kick_keeps_its_approximate_kernel():
    kick = "[[kick]]\noperator = [1, 0, 0, 0, 0, 0]\nstrength = 0.01\n"
    assert "absorption" in nb.run_case(case("ring", kick), kernel="stochastic").observables


def test_steps_that_no_default_stride_divides_are_rounded_up_or_refused(monkeypatch):
    monkeypatch.setattr(problems, "USUAL_TRAJECTORY_BYTES", problems.trajectory_bytes(6, 9))
    run = nb.run_case(case("ring"), until=37 * 0.04)
    assert (run.settings["steps"], run.settings["stride"]) == (40, 5)
    with pytest.raises(nb.InputError, match="take 40 steps"):
        nb.run_case(case("ring"), steps=37)


def test_the_default_stride_fits_and_the_current_is_still_known_at_every_step(monkeypatch, cli):
    every = nb.run_case(case("square"))
    monkeypatch.setattr(problems, "USUAL_TRAJECTORY_BYTES", problems.trajectory_bytes(16, 4))
    nb.run_case(case("square"), steps=10, out="few.h5")
    few = nb.run_case(case("square"), out="few.h5", resume=True)
    assert (every.settings["stride"], few.settings["stride"], few.times[-1]) == (1, 5, 0.8)
    for name in ("current_x", "double_occupancy"):
        np.testing.assert_allclose(few.extras[f"{name} at every step"], every.observables[name], atol=1e-12)
    assert nb.run_case(case("square"), stride=1).settings["stride"] == 1
    assert nb.run_case(case("square"), propagator="kbe:momentum=false").settings["stride"] == 1


def test_the_command_says_that_it_solved_each_k_and_refuses_what_cannot_fit(cli):
    code, out, err = cli("run", case("ring"))
    assert code == 0 and "each of the 6 momenta" in " ".join((out + err).split())
    code, _, err = cli("run", "square", "--size", 256, "--steps", 10**5, "--propagator", "kbe")
    assert code == 2 and "GiB" in err
    assert "momentum must be true or false" in cli("run", case("ring"), "--option", "momentum=2")[2]


def test_the_checks_catch_a_solver_whose_momenta_differ_from_its_dense_path():
    kbe = nb.propagators()["kbe"]

    def evolve(problem):
        return kbe.evolve(replace(problem, ramp=(lambda t: 0.99) if problem.per_momentum else problem.ramp))

    checks = nb.check(propagators=[replace(kbe, name="weaker", evolve=evolve)])
    assert [each.check for each in checks if each.status not in ("ok", "skipped")] == ["momenta"]


def test_cells_are_checked_and_saved():
    system, *_ = generic()
    system.save("s.npz")
    assert nb.read_npz("s.npz").cells == (3, 2) and nb.in_spin_orbitals(system).cells is None
    for cells, message in [((5,), "cannot share 12"), ((), "one to 3"), ((2, 0), "at least 1"), ("ab", "whole number")]:
        with pytest.raises(nb.InputError, match=message):
            nb.System(system.h, system.interaction, cells=cells)
