"""Evaluating Σ: from the name of a kernel to the function that users call."""
