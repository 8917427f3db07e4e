import copy
import gc
import os
import subprocess
import sys

# Small matrices gain nothing from threads. Tests of threading raise the count themselves.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# PySCF's threads would spin on the cores of the other tests.
os.environ["OMP_NUM_THREADS"] = "1"
# A cluster's shell may set these, which would cap the threads that those tests ask for.
os.environ.pop("NUMBA_NUM_THREADS", None)
os.environ.pop("VECLIB_MAXIMUM_THREADS", None)
# Tables would be wrapped to the terminal in which the tests run.
os.environ.pop("COLUMNS", None)
os.environ.pop("LINES", None)
# Hundreds of processes import the package, and each would compile it anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest
from hypothesis import settings
from matplotlib.figure import Figure

from negfbench.cli import main
from negfbench.harness.timing.yardstick import QuietCore
from negfbench.harness.workers import launching
from negfbench.physics.run import figure as run_figure
from negfbench.registry.loading import registry
from negfbench.suites.ranking import KernelWorkload
from shortened import nothing, stated_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests, and any that start a process")
    parser.addoption("--libraries", default="array_api_strict", help="the array libraries of tests/devices")
    parser.addoption("--gpu", action="store_true", help="tests/devices fail unless each library finds a GPU")


def pytest_configure(config):
    if config.getoption("--quick"):
        # A sweep's threads meet the skip below before the test itself does.
        config.addinivalue_line("filterwarnings", "ignore::pytest.PytestUnhandledThreadExceptionWarning")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_collection_finish():
    # Compiling and drawing make so many objects that a tenth of their time would go into looking for cycles.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def no_process_when_quick(request, monkeypatch):
    """Sweeps, compilers and installs all need one. Every run asks git for its commit."""
    start = subprocess.Popen.__init__

    def only_git(process, command, *more, **named):
        if os.path.basename(command[0]) != "git":
            pytest.skip("it starts a process")
        start(process, command, *more, **named)

    if request.config.getoption("--quick"):
        monkeypatch.setattr(subprocess.Popen, "__init__", only_git)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def own_folder_and_registry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    found = registry()
    before = {role: dict(records) for role, records in found.records.items()}, copy.copy(found.origins)
    yield
    found.records, found.origins = before


@pytest.fixture(autouse=True)
def unmeasured_limits(request, monkeypatch):
    """Measuring them takes over a second of each sweep. Those of the manual and of the installed release still do."""
    monkeypatch.setattr("negfbench.harness.timing.sweep.measure_limits", stated_limits)
    if not request.node.get_closest_marker("own_peak"):
        monkeypatch.setattr(KernelWorkload, "_read_peak", nothing)


@pytest.fixture(autouse=True)
def no_waiting_for_quiet(monkeypatch):
    """Other tests keep the cores busy, and none is about speed."""
    monkeypatch.setattr(QuietCore, "is_quiet", lambda *_: True)


@pytest.fixture(scope="session")
def usual_fork_server(own_cache):
    """Since it serves hundreds of workers, it also imports what most of them would."""
    more = "import negfbench, numba, scipy.linalg; negfbench.kernels()"
    assert "gc.freeze()" in launching.LAUNCH
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launching, "LAUNCH", launching.LAUNCH.replace("gc.freeze()", f"{more}; gc.freeze()"))
        fork_server = launching.ForkServer(_without_test_name(launching.worker_environment(1)))
    yield fork_server
    fork_server.stop()


def _without_test_name(environment):
    return {name: value for name, value in environment.items() if name != "PYTEST_CURRENT_TEST"}


@pytest.fixture(autouse=True)
def imports_done_once(request, monkeypatch):
    """Each pass would start a fork server. Tests marked `own_fork_servers`, and other processes, still do."""
    is_left_alone = request.config.getoption("--quick") or request.node.get_closest_marker("own_fork_servers")
    if is_left_alone or sys.platform != "linux":
        return
    usual, own = request.getfixturevalue("usual_fork_server"), launching.ForkServers.of

    def usual_if_it_fits(fork_servers, environment):
        return usual if _without_test_name(environment) == usual.environment else own(fork_servers, environment)

    monkeypatch.setattr(launching.ForkServers, "of", usual_if_it_fits)


@pytest.fixture
def cli(capsys, request, monkeypatch):
    """Run a command in this process, and return its exit code, output and error output.

    Drawing takes most of a short command's time, so its plots are blank unless the test is marked `draws`.
    """
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(run_figure, "run_figure", lambda *_: Figure(figsize=(0.1, 0.1)))
        save = Figure.savefig
        monkeypatch.setattr(
            Figure, "savefig", lambda _, *more, **named: save(Figure(figsize=(0.1, 0.1)), *more, **named)
        )

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
