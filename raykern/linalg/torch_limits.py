"""What PyTorch must be held to: full float32 products, and the device's free memory."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_lock = threading.Lock()
_holders = 0
_callers: list[tuple[Any, str]] = []


@contextmanager
def full_precision() -> Iterator[None]:
    """A caller's TF32 or bfloat16 would leave distances three digits, and a Gram matrix indefinite.

    The setting is the process's, so it is given back when the last concurrent caller is done.
    """
    global _holders
    with _lock:
        if not _holders:
            backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]
            settings = ((backend, backend.fp32_precision) for backend in backends)
            _callers[:] = [pair for pair in settings if pair[1] not in ("ieee", "none")]
            for backend, _ in _callers:
                backend.fp32_precision = "ieee"
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            for backend, precision in () if _holders else _callers:
                backend.fp32_precision = precision


def free_bytes(device: torch.device) -> float:
    """With what PyTorch has set aside and is not using. The host's memory is checked elsewhere."""
    if device.type != "cuda":
        return float("inf")
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + unused


def require_device_memory(device: torch.device, n_bytes: int, n_rows: int) -> None:
    if n_bytes > (free := free_bytes(device)):
        raise ValueError(
            f"A cluster of {n_rows:,} rows, halo included, needs {n_bytes / 1e9:.1f} GB on the "
            f"device, which has {free / 1e9:.1f} GB free. Raise n_clusters, or lower "
            "RAYKERN_FACTOR_MB."
        )
