"""What the plugins of the working tree declare, whichever commit asv has installed."""

from pathlib import Path

from negfbench_harness.harness.candidates.packages import plugin_projects
from negfbench_harness.harness.history.listing import declared_in
from negfbench_harness.registry.record import DEFAULT_BENCHMARK

DECLARED = declared_in(plugin_projects(Path(__file__).parents[1]))
PROPAGATORS = DECLARED.propagators
# A plugin that has to be built first is taken for a kernel of its entry point's name. If it is none, it is skipped.
SIGMA_KERNELS = sorted({*DECLARED.kernels[DEFAULT_BENCHMARK], *DECLARED.unloaded})
