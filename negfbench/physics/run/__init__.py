"""The way from a case or from Python objects to a finished run: its settings, solver, steps and files."""
