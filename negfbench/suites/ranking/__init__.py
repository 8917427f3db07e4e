"""What all benchmarks that rank kernels by size have in common: the self-energy, and users' own operations."""
