"""How one time is taken, for `bench`, `versus`, `paper`, asv and `auto` alike.

A *workload* is an input with a known answer. An *entrant* is a plugin with the process that runs it. In a *heat*,
entrants take turns on a workload, and a *sample* is the time of one turn.

This package can time another revision of negfbench than its own, so it reaches plugins only by name, through the
public functions that every release has: see `plugin.py`.
"""
