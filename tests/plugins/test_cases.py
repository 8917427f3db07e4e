import numpy as np
import pytest

import negfbench as nb
from helpers import reference


@pytest.mark.parametrize("name", ["hubbard", "ohno", "methane"])
@pytest.mark.parametrize("size", [5, 24])
def test_cases_take_a_size(name, size):
    setup = nb.cases()[name].build(size)
    assert setup.system.size == size
    assert 2 * np.trace(setup.rho0) == pytest.approx(setup.system.n_electrons)


def test_methane_agrees_with_the_independent_integrals():
    """Ten orbitals end inside a degenerate shell, so the two sets differ a little."""
    system, data = nb.cases()["methane"].build(10).system, reference("methane")
    assert system.interaction.eightfold
    assert system.e_core == pytest.approx(data["e_core"])
    assert nb.hartree_fock(system).energy == pytest.approx(data["energy"][0], abs=1e-4)


def test_methane_states_its_limit():
    with pytest.raises(nb.InputError, match="5 to 24 orbitals"):
        nb.cases()["methane"].build(25)
