"""Each argument that a public function requires is refused by name, whatever is put in its place."""

import inspect

import numpy as np
import pytest

import negfbench as nb
from helpers import chain

FUNCTIONS = [name for name in nb.__all__ if inspect.isfunction(getattr(nb, name))]


@pytest.fixture(scope="module")
def right():
    system, rho = chain()
    run = nb.propagate(system, rho, 0.1, 6, "g1g2")
    values = {"system": system, "rho0": rho, "dt": 0.1, "steps": 1, "run": run, "operator": system.h, "strength": 1.0}
    values |= {"component": "lesser", "interaction": system.interaction, "old": "einsum", "new": "einsum"}
    return values, [nb.equilibrium(system, "exact"), run, system, object(), 1.5, np.ones((2, 3)), {"a": 1}]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_wrong_type_is_an_input_error(name, right):
    function, (values, wrong_ones) = getattr(nb, name), right
    parameters = [each for each in inspect.signature(function).parameters.values() if each.kind != each.VAR_KEYWORD]
    required = [each.name for each in parameters if each.default is each.empty] or [
        each.name for each in parameters[:1]
    ]
    for parameter in required:
        for wrong in (each for each in wrong_ones if type(each) is not type(values.get(parameter))):
            with pytest.raises(nb.InputError):
                function(**{each: values.get(each, "x") for each in required} | {parameter: wrong})
