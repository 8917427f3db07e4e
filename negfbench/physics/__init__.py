"""The physics that the harness is used on: users' systems, the self-energy, runs, spectra, and their checks."""
