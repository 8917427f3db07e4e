"""Propagating ρ: posing a run, stepping through it, and what its trajectory tells."""
