"""Where the time of a call goes, and which functions have changed it."""
