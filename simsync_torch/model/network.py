"""Calling any depth network, and reading whatever it returns."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map, tree_map_only

from simsync_torch.depth.kinds import DepthKind
from simsync_torch.depth.wrappers import declared_kind as declared_kind
from simsync_torch.depth.wrappers import named_outputs
from simsync_torch.errors import SimSyncError
from simsync_torch.model.arguments import batch_maps, present

Outputs = dict[str, Any]
"""A network's "depth", perhaps its "confidence", and its further outputs: tensors, or nests of
them. Each tensor starts with the axes of the frames."""
FARTHEST = 1e9
NOT_FINITE = (
    "The depth network returned NaN or infinity. Such pixels have no depth and give no loss, and "
    "weights whose gradient they spoil get a gradient of 0. If it has diverged, lower its "
    "learning rate."
)


def read_output(output: object, count: int) -> Outputs:
    """What a network returned for `count` images. A tensor that is for all is repeated for each."""
    outputs = named_outputs(output)
    for key, name in (("depth", "output"), ("confidence", "confidence")):
        if key in outputs:
            outputs[key] = batch_maps(f"The depth network's {name}", outputs[key], (count,))
    return tree_map_only(
        Tensor, lambda x: x if x.shape[:1] == (count,) else x.expand(count, *x.shape), outputs
    )


def predict(network: nn.Module, images: Tensor, chunk_size: int) -> Outputs:
    """A network's outputs for images [M, 3, H, W], in chunks."""
    weights = next((p for p in network.parameters() if p.is_floating_point()), None)
    if weights is not None and weights.device != images.device:
        raise SimSyncError(
            f"images is on {images.device} and the depth network on {weights.device}. "
            "Move them to one device with .to()."
        )
    chunks = []
    for chunk in images.split(chunk_size):
        chunk = chunk if chunk.is_floating_point() else chunk / 255
        output = network(chunk if weights is None else chunk.to(weights.dtype))
        chunks.append(read_output(output, len(chunk)))
    return chunks[0] if len(chunks) == 1 else tree_map(_join, *chunks)


def predict_maps(
    network: nn.Module, images: Tensor, chunk_size: int
) -> tuple[Tensor, Tensor | None]:
    """A network's maps [M, h, w] of images [M, 3, H, W], and their confidence."""
    outputs = predict(network, images, chunk_size)
    return outputs["depth"], outputs.get("confidence")


def predict_clips(
    network: nn.Module, images: Tensor, lengths: list[int], chunk_size: int
) -> Outputs:
    """A network's outputs [..., N, ...] for images [..., N, 3, H, W]. It never sees the padding."""
    clips = images if images.ndim == 5 else images[None]
    outputs = predict(network, real_frames(clips, lengths), chunk_size)
    outputs = as_clips(outputs, lengths, clips.shape[1])
    return outputs if images.ndim == 5 else tree_map_only(Tensor, lambda x: x[0], outputs)


def real_frames(images: Tensor, lengths: list[int]) -> Tensor:
    """[M, 3, H, W] from [B, N, 3, H, W], without the padding, which BatchNorm would count."""
    if min(lengths) == images.shape[1]:
        return images.flatten(0, 1)
    return torch.cat([clip[:length] for clip, length in zip(images, lengths, strict=True)])


def as_clips(outputs: Outputs, lengths: list[int], longest: int) -> Outputs:
    """The outputs for `real_frames` as [B, N, ...]. Padding has confidence 1, and all else 0."""
    real = present(lengths, longest)
    places = real.flatten().nonzero()[:, 0]

    def expanded(values: Tensor, filler: int = 0) -> Tensor:
        if len(places) < real.numel():
            padded = values.new_full((real.numel(), *values.shape[1:]), filler)
            values = padded.index_copy(0, places.to(values.device), values)
        return values.unflatten(0, real.shape)

    return {
        key: expanded(part, 1) if key == "confidence" else tree_map_only(Tensor, expanded, part)
        for key, part in outputs.items()
    }


def is_absurd(depth: Tensor) -> Tensor:
    """Where z is positive, but in no unit of length: the solvers' powers of it leave float32."""
    depth = depth.detach()
    return (depth > 0).logical_and_(depth < 1 / FARTHEST).logical_or_(depth > FARTHEST)


def network_faults(
    maps: Tensor, confidence: Tensor | None, kind: DepthKind | None
) -> dict[str, Tensor]:
    """By cause, [B] whether a network's maps [B, N, h, w] of a clip show it."""
    finite = maps.isfinite().flatten(1).all(1)
    if confidence is not None:
        finite = finite & confidence.isfinite().flatten(1).all(1)
    if kind == "inverse":  # Any finite value is one, and `to_depth` takes its unit away.
        return {"nan": ~finite}
    return {"nan": ~finite, "diverged": finite & is_absurd(maps).flatten(1).any(1)}


def shield_weights(network: nn.Module, maps: Tensor) -> None:
    """In the backward pass through these maps, turn the weights' NaN gradients into 0.

    A hole gets a gradient of 0, but inside the network that meets the NaN which made the hole.
    """

    def shield(weight: Tensor) -> None:
        def once(gradient: Tensor) -> Tensor:
            handle.remove()
            return gradient.nan_to_num(0, 0, 0)

        handle = weight.register_hook(once)

    def on_backward(_: Tensor) -> None:
        for weight in network.parameters():
            if weight.requires_grad:
                shield(weight)

    if maps.requires_grad:
        maps.register_hook(on_backward)


def _join(*parts: Any) -> Any:
    return torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0]
