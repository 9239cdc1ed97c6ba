"""Internal: devices, tiled Gram products, Cholesky factors, least squares and operators."""
