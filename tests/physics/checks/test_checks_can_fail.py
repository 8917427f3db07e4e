"""Each conformance check against a plugin that it, at least, must fail."""

from dataclasses import replace

import numpy as np
import pytest

import negfbench as nb
from negfbench.model import formulas as diagrams
from negfbench.physics.checks import propagators as for_diagrams
from negfbench.physics.checks.kernels import kernel_checks
from negfbench.suites.pytest_checks import checks_by_name


def kernel(change_v=lambda v: v, change_sigma=lambda sigma, G: sigma):
    def factory(interaction):
        sigma = nb.self_energy(nb.General(change_v(interaction.dense()), symmetry=4), "einsum")
        return lambda G, Gbar: change_sigma(sigma(G, Gbar), G)

    return nb.Kernel(name="faulty", factory=factory)


def remembering(interaction):
    sigma, results = nb.self_energy(interaction, "einsum"), {}
    return lambda G, Gbar: results.setdefault((G.ctypes.data, len(G)), sigma(G, Gbar)).copy()


def declining(*_):
    raise nb.Unsupported("never")


KERNELS = {
    "formula": kernel(change_sigma=lambda sigma, G: sigma * (1 + 1e-9 * (G.shape[1] == 1))),
    "sizes": kernel(change_sigma=lambda sigma, G: sigma * (G.shape[1] != 9)),
    "stacks": kernel(change_sigma=lambda sigma, G: sigma * (np.arange(len(G)) < 64)[:, None, None]),
    "purity": nb.Kernel(name="faulty", factory=remembering),
    # Only physical Green's functions are singular.
    "trajectory": kernel(change_sigma=lambda sigma, G: sigma * (1 + (abs(np.linalg.det(G[0])) < 1e-8))),
    "sparse": kernel(lambda v: v * (np.abs(v) > 1e-6)),
    "methane": kernel(lambda v: v * (np.abs(v) > 1e-4)),
    "coverage": nb.Kernel(name="faulty", factory=declining),
}


def propagator(change_problem=lambda problem: problem, change_steps=lambda steps: steps, **fields):
    gkba = nb.propagators()["gkba"]

    def evolve(problem):
        return map(change_steps, gkba.evolve(change_problem(problem)))

    states = {"equilibrium": lambda preparation: gkba.equilibrium(preparation), "states": ["switched"]}
    # A copy loses the claim to spin orbitals with its first change.
    return replace(replace(gkba, name="faulty", evolve=evolve, **states | fields), spin_orbitals=True)


def with_terms(bubbles, exchanges):
    def change(problem):
        v = problem.system.interaction.dense()
        w = bubbles * v - exchanges * v.swapaxes(0, 1)

        def sigma(G, Gbar):
            T = np.einsum("irpn,bsr->bispn", v, Gbar) @ G[:, None, None]
            return np.einsum("bisqm,mqsj->bij", G.mT[:, None, None] @ T, w)

        return replace(problem, sigma=sigma)

    return change


PROPAGATORS = {
    "free": propagator(lambda problem: replace(problem, drive=None)),
    "onset": propagator(with_terms(2, 0.5)),
    "conservation": propagator(
        change_steps=lambda steps: replace(steps, correlation_energy=2 * steps.correlation_energy)
    ),
    "agreement": propagator(lambda problem: replace(problem, ramp=None)),
    "order": propagator(options={"scheme": "plain"}),
    "rest": propagator(lambda problem: replace(problem, initial=None)),
    "kicked": propagator(lambda problem: replace(problem, kick=None)),
    "spin": propagator(lambda problem: replace(problem, sigma=problem.sigma.bare or problem.sigma)),
}


def failing(record, prefix):
    """The checks that begin with `prefix`, and whether each fails."""
    nb.register(record)
    found = {}
    for check in [check for check in checks_by_name(["faulty"]) if check.name.startswith(prefix)]:
        try:
            found[check.name] = not check.run()
        except AssertionError:
            found[check.name] = True
    return found


@pytest.mark.parametrize("name", [*KERNELS, *PROPAGATORS])
@pytest.mark.slow
def test_each_check_fails_its_plugin_for_every_interaction(name):
    assert set(failing((KERNELS | PROPAGATORS)[name], name).values()) == {True}


@pytest.mark.parametrize(("sound", "faulty"), [(kernel(), KERNELS), (propagator(), PROPAGATORS)])
@pytest.mark.slow
def test_no_check_is_left_out_and_the_sound_original_passes(sound, faulty):
    found = failing(sound, "")
    assert {name.split()[0] for name in found} == faulty.keys()
    assert not any(found.values())


@pytest.mark.parametrize("terms", [(1, 0), (0, -1)], ids=["bubble", "exchange"])
def test_the_onset_tells_the_bubble_from_the_exchange_term(terms):
    found = failing(propagator(with_terms(*terms)), "onset")
    # For an on-site interaction, they are equal.
    assert found == {"onset diagonal": False, "onset symmetric": True, "onset general": True}


@pytest.mark.parametrize("field", ["residual", "correlation_energy"])
def test_a_state_must_tell_the_truth_about_itself(field):
    honest = nb.propagators()["gkba"].equilibrium
    record = propagator(equilibrium=lambda preparation: replace(honest(preparation), **{field: 0.0}))
    assert failing(record, "rest diagonal") == {"rest diagonal": True}


def stranger(solves, claims, **fields):
    """It takes no kernel, and has equations of its own, so no peer can judge it."""
    g1g2 = nb.propagators()["g1g2"]

    def evolve(problem):
        return g1g2.evolve(replace(problem, diagram=solves))

    return nb.Propagator(
        name="faulty",
        evolve=evolve,
        equations="own",
        takes_kernel=False,
        options=g1g2.options,
        diagrams=claims,
        **fields,
    )


def test_a_strangers_gw_gets_checks_that_fit_gw():
    found = failing(stranger("gw", "gw"), "")
    assert "terms general" in found
    assert not any(found.values())
    assert failing(stranger("gw", "second-born"), "onset general") == {"onset general": True}
    assert failing(stranger("second-born", "gw"), "onset general") == {"onset general": True}


@pytest.mark.parametrize(("solves", "claims"), [("second-born", "t-matrix"), ("t-matrix", "dsl"), ("dsl", "t-matrix")])
@pytest.mark.slow
def test_a_term_too_few_or_too_many_is_seen(solves, claims):
    assert set(failing(stranger(solves, claims), "terms").values()) == {True}


def test_the_terms_allow_for_two_times(monkeypatch):
    """kbe stands for a two-time solver: its second Born must pass for the plain one, beside a term of third order."""
    monkeypatch.setitem(diagrams.DIAGRAMS, "second-born", diagrams.DIAGRAMS["t-matrix"])
    real = for_diagrams.literal_rho

    def without_and_with_ladder(system, rho0, terms, duration):
        return real(system, rho0, diagrams.DIAGRAMS["t-matrix"][: 3 - len(terms)], duration)

    monkeypatch.setattr(for_diagrams, "literal_rho", without_and_with_ladder)
    for kind in ("diagonal", "symmetric", "general"):
        assert for_diagrams.terms(nb.propagators()["kbe"], kind)


def test_noise_is_not_taken_for_a_step_error():
    def evolve(problem):
        for _ in range(problem.steps):
            yield nb.Steps(rho=np.roll(problem.rho0, problem.steps, (0, 1)), correlation_energy=0.0)

    assert all(failing(nb.Propagator(name="faulty", evolve=evolve, takes_kernel=False), "free").values())


def test_a_plain_function_that_declines_everything_fails_too():
    nb.register(declining, name="faulty")
    assert [outcome.check for outcome in nb.check("faulty").failures] == ["coverage"]


@pytest.mark.parametrize(
    ("looks_real", "factor", "case"),
    [
        (lambda G, Gbar: not (G.imag.any() or Gbar.imag.any()), 2, "G and Gbar are real"),
        (lambda G, Gbar: not G.imag.any(), 1, "G alone is real"),
        (lambda G, Gbar: not Gbar.imag.any(), 1, "Gbar alone is real"),
        (lambda G, Gbar: not (G[0].imag.any() or Gbar[0].imag.any()), 1, "only the first matrices"),
    ],
)
def test_a_wrong_way_for_real_matrices_is_found(looks_real, factor, case):
    def factory(interaction):
        sigma = nb.self_energy(interaction, "einsum")
        return lambda G, Gbar: factor * sigma(G.real, Gbar.real) if looks_real(G, Gbar) else sigma(G, Gbar)

    check = next(
        each for each in kernel_checks(nb.Kernel(name="faulty", factory=factory)) if each.name == "stacks general"
    )
    with pytest.raises(AssertionError, match=case):
        check.run()
