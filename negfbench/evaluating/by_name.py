"""Choose a kernel by name."""

from ..model.interactions import Interaction, require_interaction
from ..registry.loading import registry
from ..registry.records import AUTO
from .adapter import SelfEnergy
from .eligible import DEFAULT_KERNEL
from .race import fastest_kernel


def self_energy(interaction: Interaction, kernel: str = DEFAULT_KERNEL) -> SelfEnergy:
    """Prepare Σ_ij = Σ v_irpn v_mqsj Ḡ_sr (2 G_nm G_pq − G_nq G_pm) as a function of G and Ḡ.

    With `kernel="auto"`, the installed kernels are verified and timed on this interaction, and the result's
    `kernel` names the fastest.
    """
    require_interaction(interaction)
    if kernel == AUTO:
        return fastest_kernel(interaction)
    return SelfEnergy(registry().find("kernel", kernel), interaction)
