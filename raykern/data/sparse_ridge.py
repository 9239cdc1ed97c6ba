"""Linear ridge regression on sparse rows, by conjugate gradients for all targets at once."""

import numpy as np
from scipy.sparse import csr_array

TOLERANCE, MOST_STEPS = 1e-3, 100  # the answer is an input of another model, which forgives more


def sparse_ridge(
    X: csr_array, targets: np.ndarray, weights: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes (d, t) and the offset (t,), which has no penalty."""
    shares = weights / weights.sum()

    def back(values: np.ndarray) -> np.ndarray:
        return X.T @ ((values - shares @ values) * weights[:, None])

    def dots(A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", A, B)

    diagonal = (X.power(2).T @ weights + ridge)[:, None]  # the preconditioner
    slopes = np.zeros_like(residual := back(targets))
    first = size = dots(residual, direction := residual / diagonal)
    for _ in range(MOST_STEPS):
        if np.all(size <= TOLERANCE**2 * first):
            break
        image = back(X @ direction) + ridge * direction
        step = size / np.maximum(dots(direction, image), 1e-300)
        slopes += step * direction
        residual -= step * image
        last, size = size, dots(residual, scaled := residual / diagonal)
        direction = scaled + size / np.maximum(last, 1e-300) * direction
    return slopes, shares @ (targets - X @ slopes)
