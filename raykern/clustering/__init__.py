"""Internal: centres, balanced assignment and the router."""
