"""Any change to what is read from a run, a checkpoint or a state is refused or harmless."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import negfbench as nb
from helpers import chain_case
from negfbench.host.hdf5_files import SEAL
from negfbench.physics.run.run import load_group

STATE_OPTIONS = {name: ["duration=4"] for name in nb.propagators()} | {"kbe": ["beta=2"], "exact": []}


def content(path):
    if "state" in path.name:
        state = nb.load_state(path)
        arrays = [{"rho": state.rho}, state.arrays, state.physics]
        rest = state.settings, state.kind, state.energy, state.correlation_energy, state.residual
    else:
        run = nb.load_run(path)
        arrays = [{name: getattr(run, name) for name in ("times", "rho", "energy", "correlation_energy")}]
        arrays += [run.extras, run.observables, load_group(path, "physics"), load_group(path, "checkpoint")]
        rest = run.settings
    return rest, [[(name, np.asarray(array).tobytes()) for name, array in group.items()] for group in arrays]


def stored(cli, propagator):
    command = ["run", chain_case(), "--propagator", propagator, "--steps", 8, "--out", "r.h5"]
    assert cli(*command, "--equilibrium", *STATE_OPTIONS[propagator])[0] == 0
    return Path("r.h5"), Path("r-state.h5")


@pytest.mark.parametrize("propagator", STATE_OPTIONS)
@pytest.mark.slow
def test_changing_any_byte_is_refused_or_harmless(propagator, cli):
    rng = np.random.default_rng(0)
    for path in stored(cli, propagator):
        original, expected = path.read_bytes(), content(path)
        for place in [*rng.integers(len(original), size=100), *range(len(original) - SEAL.size, len(original))]:
            changed = bytearray(original)
            changed[place] ^= rng.integers(1, 256)
            path.write_bytes(changed)
            try:
                assert content(path) == expected and place >= len(original) - SEAL.size
            except nb.InputError as error:
                assert "is damaged" in str(error)


@pytest.mark.parametrize(
    ("index", "edit"),
    [
        (0, lambda file: file.attrs.modify("settings", file.attrs["settings"].replace('"stride": 1', '"stride": 2'))),
        (0, lambda file: file.attrs.modify("format_version", 1)),
        (0, lambda file: file.pop("checkpoint")),
        (0, lambda file: file.move("physics/h", "physics/k")),
        (0, lambda file: file["rho"].write_direct(np.zeros((9, 4, 4), complex))),
        (1, lambda file: file.attrs.modify("energy", -1.0)),
        (1, lambda file: file.attrs.modify("kind", "thermal")),
    ],
)
def test_an_edit_that_hdf5_has_no_quarrel_with_is_damage_too(index, edit, cli):
    path = stored(cli, "g1g2")[index]
    with h5py.File(path, "r+") as file:
        edit(file)
    with pytest.raises(nb.InputError, match="is damaged"):
        content(path)


def test_a_users_own_notes_and_a_copy_by_another_tool_do_no_harm(cli):
    for path in stored(cli, "g1g2"):
        expected, copy = content(path), path.with_stem(f"copied-{path.stem}")
        with h5py.File(path, "r+") as file, h5py.File(copy, "w") as other:
            file.attrs["note"] = "for the paper"
            file["physics/mine"] = [1, 2]
            other.attrs.update(file.attrs)
            for name in file:
                file.copy(name, other)
        assert content(path) == content(copy) == expected


def test_a_large_view_is_written_in_pieces_and_reads_back(monkeypatch):
    monkeypatch.setattr("negfbench.host.hdf5_files.CHUNK_BYTES", 500)
    run = nb.run_case("square", size=4, steps=8, propagator="kbe")
    run.save("r.h5")
    assert not run.extras["lesser"].flags.c_contiguous
    assert (nb.load_run("r.h5").extras["lesser"] == run.extras["lesser"]).all()
