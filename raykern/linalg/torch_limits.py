"""What PyTorch must be held to: full float32 products, and the device's free memory."""

from contextlib import ExitStack

import torch

from raykern.parallel.threads import SharedSetting


def _ieee_products() -> ExitStack:
    undo = ExitStack()
    for backend in torch.backends.cuda.matmul, torch.backends.mkldnn.matmul:
        if backend.fp32_precision not in ("ieee", "none"):
            undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            backend.fp32_precision = "ieee"
    return undo


_precision = SharedSetting(_ieee_products)


def full_precision() -> SharedSetting:
    """A caller's TF32 or bfloat16 would leave distances three digits, and a Gram matrix indefinite.

    The setting is the process's, so it is given back when the last concurrent caller is done.
    """
    return _precision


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
