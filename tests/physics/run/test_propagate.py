import numpy as np
import pytest

import negfbench as nb
from helpers import python
from negfbench.model.samples import sample_system

SYSTEM, RHO0 = sample_system("general", 3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"dt": np.nan}, "dt must be a finite"),
        ({"steps": -1}, "steps must be a whole number"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": 10**12}, "GiB"),
        ({"rho0": 2 * RHO0}, r"eigenvalues must lie in \[0, 1\]"),
        ({"rho0": np.triu(RHO0)}, "rho0 must be Hermitian"),
        ({"rho0": np.eye(2)}, r"rho0 must have shape \(3, 3\)"),
        ({"kernel": "gem"}, "did you mean 'gemm'"),
        ({"propagator": "gbka"}, "unknown propagator"),
        ({"options": {"schema": 1}}, "did you mean 'scheme'"),
        ({"options": {"scheme": "euler"}}, "unknown gkba scheme"),
        ({"drive": np.eye(3)}, "function of time"),
        ({"drive": lambda t: t * np.triu(np.ones((3, 3)))}, "must be Hermitian"),
        ({"ramp": lambda t: None}, r"ramp\(0\) must be a finite real number"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(nb.InputError, match=cause):
        nb.propagate(**{"system": SYSTEM, "rho0": RHO0, "dt": 0.01, "steps": 3} | change)


def test_a_constant_ramp_scales_the_interaction():
    ramped = nb.propagate(SYSTEM, RHO0, 0.02, 20, ramp=lambda t: 0.5, ramp_mean_field=True)
    scaled = nb.propagate(nb.System(SYSTEM.h, nb.General(SYSTEM.interaction.v / 2)), RHO0, 0.02, 20)
    np.testing.assert_allclose(ramped.rho, scaled.rho, atol=1e-12)
    np.testing.assert_allclose(ramped.energy, scaled.energy, atol=1e-12)


def test_hartree_fock_is_stationary_without_correlation():
    hf = nb.hartree_fock(SYSTEM)
    run = nb.propagate(SYSTEM, hf.rho, 0.1, 20, ramp=lambda t: 0)
    np.testing.assert_allclose(run.rho[-1], hf.rho, atol=1e-9)
    np.testing.assert_allclose(run.energy, hf.energy)


def test_a_blow_up_keeps_the_run_and_suggests_a_mend():
    with pytest.raises(nb.BlowUp, match="smaller dt") as caught:
        nb.propagate(SYSTEM, RHO0, 0.05, 400, ramp=lambda t: 1 + 60 * (t > 0.52))
    assert 10 < len(caught.value.run.times) < 400
    assert np.isfinite(caught.value.run.rho).all()


def test_energy_drift_is_warned_of():
    with pytest.warns(nb.PhysicsWarning, match="drifts"):
        nb.propagate(SYSTEM, RHO0, 0.15, 25, options={"scheme": "plain"})


def test_unphysical_occupations_are_warned_of():
    def evolve(problem):
        for step in range(problem.steps):
            yield nb.Steps(rho=problem.rho0 * (1 + 0.1 * (step == 2)), correlation_energy=0.0)

    nb.register(nb.Propagator(name="leaky", evolve=evolve))
    with pytest.warns(nb.PhysicsWarning, match=r"leave \[0, 1\] by up to 0.1, from t = 3"):
        nb.propagate(SYSTEM, RHO0, 1.0, 5, "leaky", ramp=lambda t: 1)


def test_a_thread_limit_reaches_a_blas_that_loads_later():
    script = """
from negfbench.host.threads import limited_threads
with limited_threads(1):
    import scipy.linalg, threadpoolctl
    print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""
    assert python("-c", script, env={"OPENBLAS_NUM_THREADS": "2"}).stdout.strip() == "{1}"
