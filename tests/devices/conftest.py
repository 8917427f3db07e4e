import os

import pytest

# The tests' own process must leave a GPU's memory to the workers.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def pytest_generate_tests(metafunc):
    if "library" in metafunc.fixturenames:
        metafunc.parametrize("library", metafunc.config.getoption("--libraries").split(","))


@pytest.fixture
def gpu(request):
    if not request.config.getoption("--gpu"):
        pytest.skip("it needs a GPU: make test-gpu")
