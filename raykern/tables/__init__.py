"""Internal: read and write users' files, and turn columns into numbers."""
