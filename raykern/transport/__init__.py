"""Internal: matchings of one block of points, and transition matrices."""
