"""What a pass would ask of a GPU, read off its operators on the CPU."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# The operators behind the list in the docs of `torch.use_deterministic_algorithms`, from torch 2.6.
_NO_DETERMINISTIC_KERNEL = (
    *("avg_pool3d_backward", "_adaptive_avg_pool2d_backward", "_adaptive_avg_pool3d_backward"),
    *("adaptive_max_pool2d_backward", "max_pool3d_with_indices_backward", "fractional_max_pool"),
    *("max_unpool", "upsample_linear1d_backward", "upsample_bicubic2d_backward"),
    *("upsample_bilinear2d_backward", "upsample_trilinear3d_backward"),
    *("_upsample_bilinear2d_aa_backward", "_upsample_bicubic2d_aa_backward"),
    *("reflection_pad1d_backward", "reflection_pad2d_backward", "reflection_pad3d_backward"),
    *("nll_loss2d", "_ctc_loss_backward", "_embedding_bag", "put", "histc", "bincount"),
    *("kthvalue", "median.dim", "nanmedian.dim", "grid_sampler_2d_backward"),
    *("grid_sampler_3d_backward", "scatter_prod", "index_reduce"),
)
_PRODUCTS = ("mm.", "bmm.", "addmm.", "baddbmm.", "mv.", "addmv.", "dot.")


class Operators(TorchDispatchMode):
    """Collects each operator's name, with the dtype of its first tensor."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        if name.startswith("scatter_reduce") and "prod" in args[4:]:
            name = "scatter_prod"  # The other reductions are deterministic.
        self.seen.add((name, getattr(args[0], "dtype", None) if args else None))
        return function(*args, **(kwargs or {}))

    def nondeterministic(self):
        return {
            name
            for name, dtype in self.seen
            if name.startswith(_NO_DETERMINISTIC_KERNEL)
            or (name.startswith("cumsum") and dtype.is_floating_point)
        }


class _RoundedProducts(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.startswith(_PRODUCTS) and args[-1].dtype == torch.float32:
            ten_bits = [(x.view(torch.int32) + 0x1000 & -0x2000).view(x.dtype) for x in args[-2:]]
            args = (*args[:-2], *ten_bits)
        return function(*args, **(kwargs or {}))


@contextmanager
def tf32():
    """Ask for TF32, and round the factors of float32 products as a GPU then does."""
    torch.set_float32_matmul_precision("high")
    try:
        with _RoundedProducts():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")
