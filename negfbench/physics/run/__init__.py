"""From a case or from Python objects to a finished run: its settings, its solver, its steps and its files."""
