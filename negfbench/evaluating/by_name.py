"""Choose a kernel by name."""

from ..inputs.kernel_files import find_kernel
from ..model.interactions import Interaction, require_interaction
from ..registry.records import AUTO
from .adapter import SelfEnergy
from .eligible import DEFAULT_KERNEL
from .race import fastest_kernel


def self_energy(interaction: Interaction, kernel: str = DEFAULT_KERNEL) -> SelfEnergy:
    """Prepare Σ_ij = Σ v_irpn v_mqsj Ḡ_sr (2 G_nm G_pq − G_nq G_pm) as a function of G and Ḡ.

    `kernel` is a name, or the path of a .py, .c, .cpp or .f90 file or a shared library.
    With `kernel="auto"`, the installed kernels are verified and timed on this interaction, and the result's
    `kernel` names the fastest.
    """
    require_interaction(interaction)
    if kernel == AUTO:
        return fastest_kernel(interaction)
    return SelfEnergy(find_kernel(kernel), interaction)
