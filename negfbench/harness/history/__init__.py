"""The times of past commits: how asv takes them, how they are stored, and where they have changed."""
