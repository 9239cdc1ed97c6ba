"""Kernels. The names in `__all__` are public; the modules below are internal."""

from raykern.kernels.stationary import Gaussian, Matern, Stationary

__all__ = ["Gaussian", "Matern", "Stationary"]
