"""A sweep spares a bundled plugin the checks that it has passed, and only those."""

import sys
import time
from dataclasses import replace
from importlib.metadata import EntryPoint
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import negfbench as nb
from helpers import ROOT, write
from negfbench.harness.candidates import checking as admission
from negfbench.harness.candidates.checking import CheckResult
from negfbench.harness.candidates.finding import find_candidate
from negfbench.physics.checks.propagators import propagator_checks
from negfbench.physics.propagators import PROPAGATORS
from negfbench.registry.loading import registry


@pytest.fixture
def is_checked(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    # As if each were a process of its own, which starts after any edit.
    monkeypatch.setattr(psutil.Process, "create_time", lambda _: time.time() + 1)

    def admit(name, status="ok"):
        ran, candidate = [], find_candidate(name, PROPAGATORS)
        results = [CheckResult(name, "order", status, "")]
        monkeypatch.setattr(admission, "run_checks_of", lambda *_, **__: ran.append(name) or results)
        fault = admission.admit(candidate, propagator_checks(candidate), 60, None)
        assert bool(fault) == (status != "ok")
        return bool(ran)

    return admit


def test_only_a_pass_is_remembered_and_only_for_the_same_options(is_checked):
    assert is_checked("gkba", "wrong") and is_checked("gkba") and not is_checked("gkba")
    assert is_checked("gkba:scheme=plain") and is_checked("g1g2")


def test_a_users_propagator_is_checked_each_time(is_checked):
    nb.register(replace(nb.propagators()["gkba"], name="mine"))
    assert is_checked("mine") and is_checked("mine")


def test_an_edit_to_another_plugin_or_a_new_library_counts(is_checked, monkeypatch):
    entry = EntryPoint("mine", "mine.plugin", "negfbench")
    monkeypatch.setitem(registry().entries, ("kernel", "mine"), entry)
    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(__file__=write("mine/__init__.py", "")))
    monkeypatch.setattr(admission, "LIBRARIES", ["some_library"])
    edited = [write("mine/inner/helper.py", ""), write("site/some_library.py", "")]
    monkeypatch.syspath_prepend("site")
    assert is_checked("gkba")
    for path in map(Path, edited):
        assert not is_checked("gkba")
        before = path.stat().st_ctime
        while path.stat().st_ctime == before:
            path.write_text("a = 1")
        assert is_checked("gkba")


def test_a_process_that_is_older_than_an_edit_remembers_nothing(is_checked, monkeypatch):
    monkeypatch.setattr(psutil.Process, "create_time", lambda _: Path(nb.__file__).stat().st_ctime)
    assert is_checked("gkba") and is_checked("gkba")


def test_every_source_file_of_the_core_and_the_plugins_is_watched():
    sources = {*ROOT.glob("negfbench/**/*.py"), *ROOT.glob("plugins/*/negfbench_*/**/*.py")}
    if not {"torch", "jax", "cupy"} & nb.kernels().keys():
        # Without any of its libraries, this plugin never loads.
        sources -= {*ROOT.glob("plugins/arrays/**/*.py")}
    assert sources <= {path.resolve() for path in admission._watched_files()}
