"""The engine: it admits, times and verifies, for `bench`, `versus`, `check`, asv and `auto` alike. It knows no physics.

docs/glossary.md defines its words. This code can time another revision of negfbench than its own, so a worker reaches
installed plugins only by name, through public functions: see `timed_package`.
"""
