"""Markdown tables, and a line on the machine that their figures come from."""

import os
import platform
from importlib.metadata import version
from pathlib import Path


class Table:
    def __init__(self, title: str, *columns: str) -> None:
        self.title, self.rows = title, [list(columns)]

    def add(self, *cells: object) -> None:
        """Add a row. Floats get three significant digits."""
        self.rows.append([f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells])

    def __str__(self) -> str:
        widths = [max(3, *map(len, column)) for column in zip(*self.rows, strict=True)]
        rows = [self.rows[0], ["-" * width for width in widths], *self.rows[1:]]
        lines = (" | ".join(map(str.ljust, row, widths)) for row in rows)
        return f"## {self.title}\n\n" + "".join(f"| {line} |\n" for line in lines)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    python = platform.python_version()
    return f"{processor}, {os.cpu_count()} cores; Python {python}, PyTorch {version('torch')}."
