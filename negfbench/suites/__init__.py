"""negfbench's own kinds of work. Each module or package here is loaded as a plugin, so none is listed anywhere.

One that has the hook `negfbench_benchmarks` returns a `Suite`: its workloads, and what counts as right. One that has a
`SECTION` says how its cells are stored and shown. Keep matplotlib and numba out of what an `__init__` imports.
"""
