"""The JSON files that describe a result: report.json and eval.json."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simsync_torch.errors import SimSyncError

FORMAT_VERSION = 1
INVENTORY = "simsync-files.json"  # Lists the files of a result, and so marks its folder.


def write_report(path: Path, report: Mapping[str, object]) -> None:
    """Write strict JSON, with a `format_version`. NaN and infinity become null."""
    document = _plain({"format_version": FORMAT_VERSION, **report})
    path.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n", encoding="ascii")


def read_report(path: Path) -> dict[str, Any]:
    try:
        report = json.loads(path.read_bytes())
        newer = report["format_version"] > FORMAT_VERSION
    except OSError as error:
        raise SimSyncError(
            f"Cannot read {path}: {error.strerror}. Give the folder that `simsync run` wrote."
        ) from error
    except (ValueError, TypeError, KeyError) as error:
        raise SimSyncError(
            f"{path} is damaged, or is not a report of simsync. Repeat `simsync run`."
        ) from error
    if newer:
        raise SimSyncError(
            f"{path} has format version {report['format_version']}, and this simsync-torch reads "
            f"up to {FORMAT_VERSION}. Upgrade it."
        )
    return report


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):  # Arrays, tensors and their scalars.
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
