"""Every `Benchmark` that a package under plugins/ declares, with all its kernels."""

from negfbench_harness.tracking.asv_classes import operation_classes

from .working_tree import DECLARED

globals().update(operation_classes(DECLARED))
