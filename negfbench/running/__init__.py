"""Using plugins: evaluating Σ, propagating, and storing runs."""
