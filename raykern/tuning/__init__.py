"""Internal: patches, metric learning, and the choice of kernel and ridge."""
