"""A depth network from code that the user names, as package.module:factory."""

import os
import pkgutil
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch import nn

from simsync_torch.errors import SimSyncError

_NAME = r"[^\W\d]\w*(\.[^\W\d]\w*)*"


def names_a_factory(spec: object) -> bool:
    """Whether this has the form package.module:factory, and is no other kind of name."""
    return (
        isinstance(spec, str)
        and re.fullmatch(f"(?!timm:|hf:){_NAME}:{_NAME}", spec) is not None
        and not Path(spec).exists()
    )


def load_factory(spec: str) -> nn.Module:
    """The module of this name, or the one that a class or function of this name returns."""
    try:
        with working_folder_importable():
            found = pkgutil.resolve_name(spec)
            network = found if isinstance(found, nn.Module) else found()
    except Exception as error:  # The user's own code runs here.
        raise SimSyncError(
            f"The depth network {spec} could not be built: {type(error).__name__}: {error}\n"
            "Name a class or function that takes no arguments and returns an nn.Module, in a "
            "module that is installed or in the working folder."
        ) from error
    if not isinstance(network, nn.Module):
        raise SimSyncError(f"{spec} returned a {type(network).__name__}. Return an nn.Module.")
    return network


@contextmanager
def working_folder_importable() -> Iterator[None]:
    """Find modules in the working folder too, after all that are installed."""
    sys.path.append(folder := os.fspath(Path.cwd()))
    sys.path_importer_cache.pop(folder, None)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]
