"""Whole jobs, for `negfbench run` and for Python alike: their settings, states, files and spectra."""
