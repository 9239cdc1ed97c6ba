"""What PyTorch must be held to: full float32 products, and the device's free memory."""

import torch

from raykern.parallel.machine import total_memory


def exact_dtype(dtype: torch.dtype) -> torch.dtype:
    """float64 while a caller allows TF32 or bfloat16, which would leave distances three digits.

    That setting is the whole process's, and changing it would break PyTorch's older getters.
    """
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    is_full = all(backend.fp32_precision in ("ieee", "none") for backend in backends)
    return dtype if is_full else torch.float64


def free_bytes(device: torch.device) -> float:
    """With what PyTorch has set aside and is not using."""
    if device.type != "cuda":
        return total_memory()
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + unused


def batch_bytes(device: torch.device) -> int:
    """For the tensors of one batch. A larger one would keep a GPU no busier."""
    return int(min(free_bytes(device) / 4, 8 << 30))


def require_device_memory(device: torch.device, n_bytes: int, n_rows: int) -> None:
    if n_bytes > (free := free_bytes(device)):
        raise ValueError(
            f"A cluster of {n_rows:,} rows, halo included, needs {n_bytes / 1e9:.1f} GB on the "
            f"device, which has {free / 1e9:.1f} GB free. Raise n_clusters, or lower "
            "RAYKERN_FACTOR_MB."
        )
