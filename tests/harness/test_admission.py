"""A sweep spares a bundled plugin the checks that it has passed, and only those."""

import sys
from dataclasses import replace
from pathlib import Path

import pytest

import negfbench as nb
from helpers import ROOT, write
from negfbench.checks.for_propagators import propagator_checks
from negfbench.harness import admission
from negfbench.harness.candidates import find_candidate
from negfbench.harness.checking import CheckResult
from negfbench.propagating.choosing import PROPAGATORS
from negfbench.registry.loading import registry


@pytest.fixture
def is_checked(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def admit(name, status="ok"):
        ran, candidate = [], find_candidate(name, PROPAGATORS)
        results = [CheckResult(name, "order", status, "")]
        monkeypatch.setattr(admission, "run_checks", lambda *_, **__: ran.append(name) or results)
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
    module = sys.modules[registry().entries["kernel", "einsum"].module]
    monkeypatch.setattr(module, "__file__", str(Path(write("copy/__init__.py", "")).absolute()))
    write("copy/inner/helper.py", "a = 1")
    assert is_checked("gkba") and not is_checked("gkba")
    write("copy/inner/helper.py", "a = 12")
    assert is_checked("gkba")
    monkeypatch.setattr(admission, "versions", lambda: {"numpy": "99"})
    assert is_checked("gkba")


def test_every_source_file_of_the_core_and_the_plugins_is_watched():
    sources = {*ROOT.glob("negfbench/**/*.py"), *ROOT.glob("plugins/*/negfbench_*/**/*.py")}
    assert sources <= {path.resolve() for path in admission._source_files()}
