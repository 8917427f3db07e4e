"""The paper's own benchmarks, for `negfbench paper`. They are fixed, so no sweep chooses from them."""
