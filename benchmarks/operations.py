"""Every `Benchmark` that a package under plugins/ declares, with all its kernels."""

from negfbench_harness.suites.series import operation_classes

from .working_tree import DECLARED

globals().update(operation_classes(DECLARED))
