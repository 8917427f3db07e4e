"""Child processes that run plugin code, so that a crash, a hang or a leak costs one cell."""
