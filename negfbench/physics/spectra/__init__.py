"""Absorption spectra and spectral functions, as curves and as lines."""
