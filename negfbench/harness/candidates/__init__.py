"""From what a user has named to code that may be timed: finding it, checking it out, and checking it."""
