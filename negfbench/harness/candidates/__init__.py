"""Turn what a user has named into code that may be timed: find it, check it out, and check it."""
