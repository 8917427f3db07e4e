"""The three systems of Tuovinen, Covito and Sentef, arXiv:1905.01180, two whose integrals are sparse, and a lattice."""

import math
from functools import partial
from importlib.resources import files

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Cells

HOPPING = -1.0
ON_SITE = 1.0
NEIGHBOURS = 0.5
VALENCE_ELECTRONS = 8
SQUARE_U, SQUARE_BETA, SQUARE_PHASE = 2.0, 2.0, 0.5


def _chain(interaction: nb.Interaction) -> nb.Setup:
    """An open chain whose left half starts doubly occupied."""
    size = interaction.size
    if size < 2:
        raise nb.InputError(f"a chain needs at least 2 sites, got {size}")
    h = HOPPING * (np.eye(size, k=1) + np.eye(size, k=-1))
    filled = np.arange(size) < size // 2
    return nb.Setup(system=nb.System(h, interaction, 2 * (size // 2)), rho0=np.diag(filled.astype(float)))


def hubbard(size: int) -> nb.Setup:
    return _chain(nb.Diagonal(np.full(size, ON_SITE)))


def ohno(size: int) -> nb.Setup:
    """V_ij = U / √(1 + |i − j|²)."""
    sites = np.arange(size)
    return _chain(nb.Symmetric(ON_SITE / np.hypot(1, sites[:, None] - sites)))


def extended(size: int) -> nb.Setup:
    """The extended Hubbard chain: U on each site, and V between nearest neighbours."""
    return _chain(nb.Symmetric(ON_SITE * np.eye(size) + NEIGHBOURS * (np.eye(size, k=1) + np.eye(size, k=-1))))


def hydrogen(size: int) -> nb.Setup:
    from . import hydrogen_chain

    return hydrogen_chain.hydrogen(size)


def square(size: int) -> nb.Setup:
    """The periodic Hubbard lattice that is as near to a square as its size allows, half filled and warm.

    At t = 0 a vector potential along x sets in, as in the example of Blommel et al., arXiv:2604.05319.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    if size % 2:
        raise nb.InputError(f"a half-filled square lattice needs an even number of sites, such as 64, got {size}")
    short = max(side for side in range(1, math.isqrt(size) + 1) if size % side == 0)
    cells = Cells((size // short, short))
    k_x, k_y = (2 * np.pi * np.indices(cells.shape).T / cells.shape).T.reshape(2, -1, 1, 1)
    band = 2 * HOPPING * (np.cos(k_x) + np.cos(k_y) * (short > 1))
    quench = cells.dense(2 * HOPPING * (np.cos(k_x - SQUARE_PHASE) - np.cos(k_x)))
    system = nb.System(cells.dense(band).real, nb.Diagonal(np.full(size, SQUARE_U)), size, cells=cells.shape)
    mu = brentq(lambda mu: expit(SQUARE_BETA * (mu - band)).sum() - size / 2, -5, 5, xtol=1e-15)
    return nb.Setup(system=system, rho0=cells.dense(expit(SQUARE_BETA * (mu - band))), drive=partial(_constant, quench))


def _constant(drive: Array, t: float) -> Array:
    return drive


def methane(size: int) -> nb.Setup:
    """The Hartree-Fock state in the lowest Kohn-Sham orbitals. tools/make_methane.py makes the integrals."""
    with (files(__name__) / "methane.npz").open("rb") as file, np.load(file) as data:
        h, packed, e_core = data["h"], data["eri"], float(data["e_core"])
    if not VALENCE_ELECTRONS // 2 < size <= len(h):
        raise nb.InputError(
            f"methane comes with {VALENCE_ELECTRONS // 2 + 1} to {len(h)} orbitals, not {size}; "
            "`negfbench bench` times larger general bases on seeded integrals"
        )
    pairs = size * (size + 1) // 2
    # The first orbitals come first in a packed array too.
    eri = packed[: pairs * (pairs + 1) // 2]
    system = nb.System(h[:size, :size], nb.General.from_chemist(eri), VALENCE_ELECTRONS, e_core)
    return nb.Setup(system=system, rho0=nb.hartree_fock(system).rho)


@nb.hookimpl
def negfbench_cases() -> list[nb.Case]:
    of_the_paper = partial(nb.Case, size=10, keeps_gkba=True)
    return [
        of_the_paper(name="hubbard", summary="Hubbard chain, U = 1", build=hubbard, dt=0.01, steps=5000),
        of_the_paper(name="ohno", summary="chain with the Ohno interaction", build=ohno, dt=0.025, steps=2000),
        of_the_paper(name="methane", summary="CH4 in Kohn-Sham orbitals", build=methane, dt=0.05, steps=1000),
        nb.Case(
            name="extended", summary="chain with nearest-neighbour V", build=extended, size=10, dt=0.025, steps=800
        ),
        nb.Case(name="hydrogen", summary="chain of H atoms in STO-6G", build=hydrogen, size=10, dt=0.05, steps=200),
        nb.Case(name="square", summary="periodic Hubbard lattice, U = 2", build=square, size=16, dt=0.025, steps=200),
    ]
