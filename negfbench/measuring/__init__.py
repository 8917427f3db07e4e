"""Checking and timing plugins. It returns data; showing it is the job of `reporting`."""
