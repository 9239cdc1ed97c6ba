"""Internal: Cholesky factors, least squares on a basis, and tuning."""
