"""Kernels. `Gaussian` and `Matern` are public; the modules below are internal."""

from raykern.kernels.stationary import Gaussian, Matern

__all__ = ["Gaussian", "Matern"]
