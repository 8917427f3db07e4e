"""`check`, `measure` and `versus`: from a user's arguments to the suites that they mean, and on to the engine."""
