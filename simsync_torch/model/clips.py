"""A call's frames as one padded batch, however they were given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncError
from simsync_torch.matching.checks import check_images
from simsync_torch.matching.matches import Matches

PerClip = Tensor | Sequence[Tensor]
"""A batch; or a list with a tensor for each clip, of any lengths."""
Lengths = int | Sequence[int] | Tensor | None


@dataclass(frozen=True)
class Clips:
    """The arguments of `SimSync.forward`, with no list among them.

    Attributes:
        images: [..., N, 3, H, W]. Where none were given, black ones that take no memory.
        lengths: the frames of each clip that are not padding.
    """

    images: Tensor
    lengths: list[int]
    intrinsics: Tensor | None = None
    matches: Matches | None = None
    depth: Tensor | None = None
    masks: Tensor | None = None
    confidence: Tensor | None = None


def read_clips(
    images: PerClip | None,
    num_frames: Lengths = None,
    image_size: tuple[int, int] | None = None,
    **others: Any,
) -> Clips:
    """Pad what came as a list of clips, and stand in for images that are not needed.

    Args:
        others: the further fields of `Clips`.
    """
    check_argument("image_size", image_size, tuple[int, int] | None)
    if isinstance(matches := others.get("matches"), list | tuple):
        others["matches"] = Matches.stack(matches)
    first, name = (others.get("depth"), "depth") if images is None else (images, "images")
    if isinstance(first, list | tuple):
        if num_frames is not None:
            raise SimSyncError(f"num_frames is given, but {name} is a list, which says the same.")
        check_argument(name, first, Sequence[Tensor])
        if not first or any(clip.ndim < (3 if images is None else 4) for clip in first):
            raise SimSyncError(
                f"{name} is a list, but not of whole clips. Give a tensor for each clip; make one "
                "clip of its frames with torch.stack."
            )
        num_frames = [len(clip) for clip in first]
    if images is None:
        others["depth"] = pad_clips("depth", others.get("depth"), num_frames)
        images = _blank_images(others["depth"], others.get("matches"), image_size)
    images = pad_clips("images", images, num_frames)
    lengths = check_images(images, num_frames)
    if image_size is not None and tuple(image_size) != images.shape[-2:]:
        raise SimSyncError(
            f"image_size is {image_size}, and the images' is {tuple(images.shape[-2:])}. Leave it "
            "out: it is for a call without images."
        )
    others["intrinsics"] = _for_each_frame(others.get("intrinsics"), lengths)
    longest = images.shape[-4]
    for name in others.keys() - {"matches"}:
        others[name] = pad_clips(name, others[name], lengths, longest)
    return Clips(images, lengths, **others)


def pad_clips(
    name: str, clips: Any, lengths: Any = None, longest: int = 0, filler: float = 0
) -> Any:
    """[B, N, ...] from a list of tensors [Nᵦ, ...]. Anything but a list is left as it is.

    Args:
        lengths: what the Nᵦ must be.
        longest: the least N.
    """
    if not isinstance(clips, list | tuple):
        return clips
    if not clips or not all(isinstance(clip, Tensor) and clip.ndim for clip in clips):
        raise SimSyncError(
            f"{name} is a {type(clips).__name__}, not a tensor or a list with one for each clip. "
            "Convert it with torch.as_tensor."
        )
    if lengths is not None and [len(clip) for clip in clips] != lengths:
        raise SimSyncError(
            f"{name} is a list of {[len(clip) for clip in clips]} frames, and the clips have "
            f"{lengths}. Give a tensor for each clip, with an entry for each of its frames."
        )
    if len({(clip.shape[1:], clip.dtype, clip.device) for clip in clips}) > 1:
        raise SimSyncError(
            f"{name} is a list whose clips differ in more than their length. Give them one "
            "resolution, dtype and device."
        )
    spare = clips[0].new_empty(longest, *clips[0].shape[1:])
    filler = filler if clips[0].is_floating_point() else 0
    return pad_sequence([*clips, spare], batch_first=True, padding_value=filler)[:-1]


def _for_each_frame(intrinsics: Any, lengths: list[int]) -> Any:
    """In a list of the clips' cameras, one [3, 3] holds for all frames of its clip."""
    if not isinstance(intrinsics, list | tuple) or len(intrinsics) != len(lengths):
        return intrinsics
    return [
        each.expand(length, 3, 3) if getattr(each, "shape", 0) in ((3, 3), (1, 3, 3)) else each
        for each, length in zip(intrinsics, lengths, strict=True)
    ]


def _blank_images(depth: Any, matches: Any, size: tuple[int, int] | None) -> Tensor:
    if not isinstance(depth, Tensor) or not isinstance(matches, Matches):
        raise SimSyncError(
            "images is None. Give them; or give both `matches`, as Matches, and `depth`, as a "
            "tensor, which is all that the images are needed for."
        )
    for name, part in vars(matches).items():
        check_argument(f"matches.{name}", part, Tensor)
    frames = depth.shape[: matches.weights.ndim - 1]
    if depth.ndim < 3 or min(size or [1]) < 1:
        raise SimSyncError(
            f"depth has shape {list(depth.shape)} and image_size is {size}. Give maps "
            "[..., N, h, w], and the images' height and width."
        )
    if size is None:
        size = depth.shape[-2], depth.shape[-1]
        _check_covered(matches.detach(), size)
    return depth.new_zeros((), dtype=torch.uint8).expand(*frames, 3, *size)


def _check_covered(matches: Matches, size: tuple[int, int]) -> None:
    """The maps' size is taken for the images', unless the keypoints say otherwise."""
    if not matches.keypoints_i.shape == matches.keypoints_j.shape == (*matches.weights.shape, 2):
        return  # `batch_matches` says what is wrong.
    pixels = torch.stack([matches.keypoints_i, matches.keypoints_j])[:, matches.weights > 0]
    if not pixels.numel():
        return
    reach = (pixels.amax((0, 1)) / pixels.new_tensor(size[::-1])).tolist()
    # Maps of twice the images' size would hold all keypoints in their first quarter.
    if max(reach) > 1 or max(reach) <= 0.5:
        raise SimSyncError(
            f"image_size is missing, and the keypoints reach {max(reach):.0%} of the way across "
            f"the maps of {size[1]}×{size[0]} pixels, so these seem not to be of the images' "
            "size. Give `image_size=(height, width)`."
        )
