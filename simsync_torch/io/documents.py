"""JSON and YAML files as plain lists, mappings, strings and numbers. Nothing in them is run."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.io.decoding import read_text


def read_document(path: Path) -> dict[str, Any]:
    """The named entries of a JSON file, or of a YAML file if its suffix says so."""
    load = load_yaml if path.suffix.lower() in (".yaml", ".yml") else load_json
    try:
        document = load(read_text(path), path)
    except RecursionError:
        raise too_deep(path) from None
    if not isinstance(document, dict):
        raise SimSyncError(f"{path} holds no named entries. Check that this is the right file.")
    return document


def numbers_in(path: Path, entries: object, key: str, *shape: int) -> NDArray[np.float64]:
    """The entry `key` as an array of `shape`, in which -1 is any length."""
    try:
        value = entries[key]  # type: ignore[index]
        if isinstance(value, dict):  # OpenCV's {rows, cols, data}.
            value = value["data"]
        numbers = np.array(value, np.float64)
        if numbers.ndim < 2 or numbers.ndim != len(shape) or numbers.shape[1:] == shape[1:]:
            return numbers.reshape(shape)
    except (KeyError, TypeError, ValueError):
        pass
    size = "x".join("N" if length < 0 else str(length) for length in shape)
    wanted = f"{size} numbers" if shape else "a number"
    raise SimSyncError(f"{path}: {key} is missing, or is not {wanted}. Correct or export it again.")


def too_deep(path: Path) -> SimSyncError:
    return SimSyncError(f"{path} is nested too deeply. Check that this is the right file.")


def unique(pairs: Iterable[tuple[Any, Any]], path: Path) -> dict[Any, Any]:
    """A mapping in which a repeated key cannot silently replace the first."""
    mapping: dict[Any, Any] = {}
    for key, value in pairs:
        if mapping.setdefault(str(key), value) is not value and mapping[str(key)] != value:
            raise SimSyncError(f"{path} gives {key} twice, with different values. Keep one.")
    return mapping


def load_json(text: str, path: Path) -> object:
    try:
        return json.loads(
            text, parse_int=float, object_pairs_hook=lambda pairs: unique(pairs, path)
        )
    except json.JSONDecodeError as error:
        # Comments, trailing commas and single quotes, as people and Python write them, are YAML.
        relaxed = re.sub(r"(?<!\S)//.*|/\*[\s\S]*?\*/", "", text).replace("\t", " ")
        try:
            if not re.search(r":\s*-?\d+,\d", relaxed):  # YAML would cut 517,3 in two.
                return load_yaml(relaxed, path)
        except SimSyncError:
            pass
        raise SimSyncError(
            f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}). Correct the line."
        ) from error


def load_yaml(text: str, path: Path) -> object:
    """Strings, lists and mappings only: no tag is acted on, `!!opencv-matrix` or any other."""
    import yaml

    def plain(node: yaml.Node, seen: set[int]) -> object:
        if isinstance(node, yaml.ScalarNode):
            return node.value
        if id(node) in seen or "python/object" in node.tag:
            raise SimSyncError(
                f"{path}, line {node.start_mark.line + 1}: YAML aliases and Python objects are "
                "not loaded. Write the numbers as plain lists."
            )
        seen.add(id(node))
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, seen) for item in node.value]
        return unique(((plain(key, seen), plain(value, seen)) for key, value in node.value), path)

    # OpenCV writes a directive that is not YAML, and its older versions no space after a colon.
    text = re.sub(r"^ *%YAML.*", "", text, flags=re.MULTILINE).expandtabs(4)
    text = re.sub(r"^( *[\w.]+:)(?=[-\d\[])", r"\1 ", text, flags=re.MULTILINE)
    try:
        nodes = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value]
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else str(path)
        problem = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise SimSyncError(f"{where}: this is not valid YAML ({problem}). Correct it.") from error
    documents = [plain(node, set()) for node in nodes]
    return documents[0] if len(documents) == 1 else documents
