"""negfbench's own benchmarks, which `choosing.py` lists.

Each has a `Suite`, with its workloads and what counts as right, and a `Section`, which says how its cells are stored
and shown. Keep matplotlib and numba out of what they import at the top.
"""
