"""What a job has from its machine: memory, cores, threads, ranks and files."""
