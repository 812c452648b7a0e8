"""Letting `torch.load`, which by default builds only classes that it was told of, open results.

Importing the package imports neither PyTorch nor those classes. So they are named by path, and
PyTorch is told as soon as it is there.
"""

import functools
import pickle
import pkgutil
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

STORED = (
    "simsync_torch.estimate.Estimate",
    "simsync_torch.matching.matches.Matches",
    "simsync_torch.model.estimate.Estimate",
    "simsync_torch.pipeline.result.Result",
    "simsync_torch.sync.solution.Certificate",
    "simsync_torch.sync.solution.Solution",
)
"""What a file may start with. The records inside these are allowed when they are defined."""


@functools.cache
def allow(path: str) -> None:
    """Allow the class of this dotted path, which is imported only when a file names it."""
    from torch.serialization import add_safe_globals

    class StandIn:
        def __new__(cls) -> Any:
            real = pkgutil.resolve_name(path)
            # Only an allowed class is given its state. `path` itself is taken by the stand-in.
            add_safe_globals([(real, f"{path}.__class__")])
            return object.__new__(real)

    add_safe_globals([(StandIn, path)])


class Sealed:
    """Pickles as its value. A `torch.load` that runs no code gives None in its place."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return unseal, (pickle.dumps(self._value),)
        except Exception:  # It may hold a user's own module, which need not be picklable.
            return unseal, (pickle.dumps(None),)


def unseal(data: bytes) -> Any:
    """Never allowed: `torch.load` is told that its name means a function that does nothing."""
    return pickle.loads(data)


def allow_stored_results() -> None:
    """Allow all of `STORED`: now, or when PyTorch is imported."""
    if "torch" in sys.modules:
        from torch.serialization import add_safe_globals

        add_safe_globals([(lambda _: None, f"{__name__}.{unseal.__name__}")])
        for path in STORED:
            allow(path)
    else:
        sys.meta_path.insert(0, _AfterTorch())


class _AfterTorch:
    """An import hook that runs once, when `import torch` has finished."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "torch" else None
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_allow(module: ModuleType) -> None:
            sys.meta_path.remove(self)
            execute(module)
            allow_stored_results()

        spec.loader.exec_module = execute_and_allow  # type: ignore[method-assign]
        return spec
