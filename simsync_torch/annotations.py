"""Holding a public call's arguments against its annotations."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from simsync_torch.errors import SimSyncError

_WORDS = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    os.PathLike: "a path",
    NoneType: "None",
}


def check_arguments(
    annotated: Callable[..., Any], values: Mapping[str, object], prefix: str = ""
) -> None:
    """Refuse any of `values` that is not of the type which a function or a dataclass gives it.

    NumPy's scalars count as Python's, 0 and 1 as flags, a path as text, and any sequence as a list.
    """
    for name, kind in _annotations(annotated).items():
        if name in values:
            check_argument(prefix + name, values[name], kind)


def check_argument(name: str, value: object, kind: Any) -> None:
    """Refuse a value that does not fit an annotation."""
    if not _fits(value, kind):
        plain = value is None or isinstance(value, str | Real)
        found = f"{value!r:.60}" if plain else f"a {type(value).__name__}"
        raise SimSyncError(f"{name} is {found}. Give {_in_words(kind)}.")


@functools.cache
def _annotations(annotated: Callable[..., Any]) -> dict[str, Any]:
    return get_type_hints(annotated)


def _fits(value: Any, kind: Any) -> bool:
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is Literal:
        return isinstance(value, str) and value in parts
    if origin in (list, tuple, Sequence):
        if isinstance(value, str | bytes) or not isinstance(value, Sequence):
            return False
        if origin is tuple and ... not in parts:
            return len(value) == len(parts) and all(map(_fits, value, parts))
        return all(_fits(item, parts[0]) for item in value)
    if kind is str:
        return isinstance(value, str | os.PathLike)
    if kind is bool:
        return isinstance(value, Integral | np.bool_) and value in (0, 1)
    if kind in (int, float):
        return isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
    if _is_callback(origin):
        return callable(value)
    return kind is Any or isinstance(value, origin)


def _is_callback(kind: Any) -> bool:
    return bool(getattr(kind, "_is_protocol", False)) and "__call__" in vars(kind)


def _in_words(kind: Any) -> str:
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return ", or ".join(dict.fromkeys(map(_in_words, parts)))
    if origin is Literal:
        return f"one of: {', '.join(parts)}"
    if origin in (list, tuple, Sequence):
        count = f" of {len(parts)}" * (origin is tuple and ... not in parts)
        return f"a list{count} (each {_in_words(parts[0])})"
    return "a function" if _is_callback(origin) else _WORDS.get(origin, f"a {origin.__name__}")
