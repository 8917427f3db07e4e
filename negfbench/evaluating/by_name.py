"""Choose a kernel by name."""

import warnings
from typing import Any

import numpy as np

from ..harness.candidates import find_candidate
from ..model.interactions import Interaction, require_interaction
from ..model.system import System
from .adapter import SelfEnergy, for_system
from .auto import error_for_auto, fastest_kernel
from .kernel_roles import DEFAULT_KERNEL, SIGMA_KERNELS


def self_energy(interaction: Interaction, kernel: Any = DEFAULT_KERNEL, *, spin_orbitals: bool = False) -> SelfEnergy:
    """Prepare Σ_ij = Σ v_irpn v_mqsj Ḡ_sr (2 G_nm G_pq − G_nq G_pm) as a function of G and Ḡ.

    `kernel` is a name, a function, a `Kernel`, or the path of a .py, .c, .cpp or .f90 file or a shared library. Options
    follow a name or path, as in "sparse:threshold=1e-4".

    With "auto", the exact kernels are verified and timed on this interaction, and the result's `kernel` names the
    fastest. "auto:error=1e-3" admits approximate ones too, if they are that accurate. For `spin_orbitals`, the
    factor 2 is absent.

    The `interaction` is a `Diagonal`, `Symmetric` or `General`.

    >>> sigma = nb.self_energy(nb.Diagonal([2.0]), "einsum")
    >>> sigma([[3.0]], [[0.5]])
    array([[18.+0.j]])
    """
    require_interaction(interaction)
    if spin_orbitals:
        system = System(np.zeros((interaction.size,) * 2), interaction, spin_orbitals=True)
        return for_system(self_energy(system.kernel_interaction, kernel), system)
    if (error := error_for_auto(kernel)) is not None:
        return fastest_kernel(interaction, error)
    return with_note_shown(SelfEnergy(find_candidate(kernel, SIGMA_KERNELS, here=True).record, interaction))


def with_note_shown(sigma: SelfEnergy) -> SelfEnergy:
    if sigma.note:
        warnings.warn(f"{sigma.kernel}: {sigma.note}", stacklevel=3)
    return sigma
