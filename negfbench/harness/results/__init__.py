"""What was measured and what it means: cells, the results file, rankings, verdicts and tables."""
