"""Comparing descriptors on the CPU."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Floats = NDArray[np.float32]
Indices = NDArray[np.int64]


def unit_rows(vectors: Floats) -> Floats:
    """Scale the last axis to unit length. Zero stays zero."""
    lengths = np.sqrt(np.einsum("...d,...d->...", vectors, vectors))
    unit: Floats = vectors / np.maximum(lengths, 1e-12)[..., None]
    return unit


def as_floats(tensor: Tensor) -> Floats:
    """Return a tensor of any device and dtype as a float32 array."""
    tensor = tensor.detach().cpu()
    # NumPy has no bfloat16. It converts the other types, since torch would start threads to.
    array = (tensor.float() if tensor.is_floating_point() else tensor).numpy()
    return np.asarray(array, dtype=np.float32)


def mutual_matches(a: Floats, b: Floats, ratio: float) -> Indices:
    """Pair the rows that are each other's nearest, and pass Lowe's test d₁ < ratio · d₂.

    Args:
        a, b: [A, D] and [B, D] unit vectors, so that d² = 2 − 2 a·b.

    Returns:
        [M, 2] rows of `a` and of `b`, in order of rising d₁ / d₂.
    """
    if min(len(a), len(b)) < 2:
        return np.empty((0, 2), np.int64)
    similarity = a @ b.T
    rows, nearest = np.arange(len(a)), similarity.argmax(axis=1)
    best = similarity[rows, nearest]
    mutual = best >= similarity.max(axis=0)[nearest]
    similarity[rows, nearest] = -1
    second = similarity[rows, similarity.argmax(axis=1)]
    # The floor lies above round-off, so that two equal candidates have the ratio 1.
    squared_ratio = np.maximum(1 - best, 1e-6) / np.maximum(1 - second, 1e-6)
    kept = np.flatnonzero(mutual & (squared_ratio < ratio**2))
    kept = kept[np.argsort(squared_ratio[kept], kind="stable")]
    return np.stack([kept, nearest[kept]], axis=1)
