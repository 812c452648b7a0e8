"""The base of every result: a frozen dataclass of tensors that has a tensor's habits."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from functools import partial
from types import EllipsisType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import GetAttrKey, register_pytree_node, tree_map, tree_map_only
from torch.utils.data._utils.collate import default_collate_fn_map

from simsync_torch.annotations import check_argument, check_arguments
from simsync_torch.errors import SimSyncError
from simsync_torch.unpickling import allow

Index = int | slice | Sequence[int] | Tensor
Device = torch.device | str | int
Target = Device | torch.dtype | Tensor | bool


@dataclass(frozen=True)
class Move:
    """What `.to` does to each tensor."""

    device: Device | None = None
    dtype: torch.dtype | None = None
    non_blocking: bool = False

    @classmethod
    def of(
        cls,
        targets: Sequence[Target],
        device: Device | None,
        dtype: torch.dtype | None,
        non_blocking: bool,
    ) -> Self:
        """From the arguments of `.to`."""
        for target in targets:
            if isinstance(target, Tensor):
                device, dtype = target.device, target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif isinstance(target, bool):
                non_blocking = target
            else:
                device = target
        check_arguments(cls, locals())
        if isinstance(device, str):
            try:
                device = torch.device(device)
            except RuntimeError as error:
                raise SimSyncError(f"device is {device!r}. Give cpu, cuda, cuda:1, ...") from error
        return cls(device, dtype, bool(non_blocking))

    def __call__(self, tensor: Tensor) -> Tensor:
        dtype = self.dtype if tensor.is_floating_point() else None
        return tensor.to(self.device, dtype, self.non_blocking)


@dataclass(frozen=True)
class Record:
    """Indexes, moves, collates, is a pytree, and opens with `torch.load`'s default arguments.

    A subclass is a frozen dataclass. In a batch, its tensors, also those in a `dict`, and its
    nested records start with the batch dimension, and a `list` has one entry for each item. Any
    other value, such as None, holds for the whole batch.
    """

    def __init_subclass__(cls) -> None:
        path = f"{cls.__module__}.{cls.__qualname__}"
        allow(path)
        register_pytree_node(
            cls,
            _flatten,
            partial(_unflatten, cls),
            serialized_type_name=path,
            flatten_with_keys_fn=_flatten_with_keys,
        )

    def __getitem__(self, index: Index) -> Self:
        """One item of a batch; or, by a slice, a mask or several indices, a smaller batch."""
        check_argument("index", index, Index | Sequence[bool] | np.ndarray | EllipsisType)
        size = self._batch_size()
        if size is None:
            raise SimSyncError(
                f"This {type(self).__name__} is of one clip, and has no batch to index. For a "
                "frame or an edge, index one of its attributes."
            )

        def pick(value: Any) -> Any:
            if isinstance(value, list):
                chosen = index.cpu() if isinstance(index, Tensor) else index
                items = torch.arange(size, device="cpu")[chosen].tolist()
                return [value[n] for n in items] if isinstance(items, list) else value[items]
            if type(value) is dict:
                return tree_map_only(Tensor, pick, value)
            return value[index] if isinstance(value, Tensor | Record) else value

        return replace(self, **{name: pick(value) for name, value in self._fields().items()})

    def detach(self) -> Self:
        """The same values, without their gradients."""
        return self._map(Tensor.detach)

    def cpu(self) -> Self:
        """The same values on the CPU."""
        return self.to("cpu")

    def pin_memory(self) -> Self:
        """The same values in page-locked memory, as a `DataLoader` asks for."""
        return self._map(lambda tensor: tensor.contiguous().pin_memory())

    def to(
        self,
        *targets: Target,
        device: Device | None = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> Self:
        """Move and cast as `nn.Module.to` does: indices and masks keep their type."""
        return self._map(Move.of(targets, device, dtype, non_blocking))

    @classmethod
    def stack(cls, clips: Sequence[Self]) -> Self:
        """Batch the records of single clips. `default_collate` calls this."""
        check_argument("clips", clips, Sequence[Record])
        if not clips:
            raise SimSyncError("clips is empty. Give the results of one or more single clips.")

        def join(name: str) -> Any:
            first, *_ = values = [getattr(clip, name) for clip in clips]
            if all(value is None for value in values):
                return None
            if type(first) is dict:
                return tree_map(
                    lambda *x: torch.stack(x) if torch.is_tensor(x[0]) else x[0], *values
                )
            if not any(isinstance(value, Tensor | Record) for value in values):
                return values
            if len({(type(value), getattr(value, "shape", None)) for value in values}) > 1:
                raise SimSyncError(
                    f"{cls.__name__}.{name} differs in shape between the clips, so they cannot be "
                    "stacked. Solve them as one batch, with `num_frames`."
                )
            return first.stack(values) if isinstance(first, Record) else torch.stack(values)

        return cls(**{field.name: join(field.name) for field in fields(cls)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A field that is newer than the file takes its default, or None.
        defaults = {f.name: None if f.default is MISSING else f.default for f in fields(self)}
        defaults |= {
            f.name: f.default_factory() for f in fields(self) if callable(f.default_factory)
        }
        vars(self).update(defaults | state)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _children(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in self._fields().items()
            if isinstance(value, Tensor | Record) or type(value) is dict
        }

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        mapped = {
            name: child._map(function)
            if isinstance(child, Record)
            else function(child)
            if isinstance(child, Tensor)
            else tree_map_only(Tensor, function, child)
            for name, child in self._children().items()
        }
        return replace(self, **mapped)

    def _batch_size(self) -> int | None:
        """None for a single clip, which shows in a scalar among the tensors."""
        sizes = [
            child._batch_size() if isinstance(child, Record) else next(iter(child.shape), None)
            for child in self._children().values()
            if not isinstance(child, dict)
        ]
        return None if None in sizes else next(iter(sizes), None)


Layout = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]
"""The names of a record's tensors and nested records, and its other fields with their values."""


def _flatten(record: Record) -> tuple[list[Any], Layout]:
    children = record._children()
    plain = tuple(item for item in record._fields().items() if item[0] not in children)
    return list(children.values()), (tuple(children), plain)


def _flatten_with_keys(record: Record) -> tuple[list[tuple[Any, Any]], Layout]:
    children, layout = _flatten(record)
    return list(zip(map(GetAttrKey, layout[0]), children, strict=True)), layout


def _unflatten(cls: type[Record], children: Iterable[Any], layout: Layout) -> Record:
    return cls(**dict(zip(layout[0], children, strict=True)), **dict(layout[1]))


def _collate(clips: Sequence[Record], **_: Any) -> Record:
    return clips[0].stack(clips)


default_collate_fn_map[Record] = _collate
