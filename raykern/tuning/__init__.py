"""Internal: patches, metric learning, and the candidate of kernel and ridge."""
