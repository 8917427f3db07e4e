"""Propagating ρ: setting a run up, stepping through it, and what its trajectory tells."""
