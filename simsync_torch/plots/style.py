"""What the pictures share. Figures are drawn without pyplot, and so without its state."""

import io
import unicodedata
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

INK = "#1c2430"
MUTED = "#66717f"
PANEL = "#f4f6f8"
BLUE = "#2563c9"
GREEN = "#178552"
AMBER = "#c7780a"
RED = "#d1353f"
TIME = LinearSegmentedColormap.from_list("time", ["#1fb6d9", BLUE, "#a13fd0", "#f2542d"])

DPI = 100
_FONT = "DejaVu Sans"  # Comes with matplotlib.
_MAX_TITLE = 48

Box = tuple[float, float, float, float]  # left, bottom, width, height, as shares of the figure


def new_figure(title: str, subtitle: str, size: tuple[float, float] = (16, 9)) -> Figure:
    """A figure under a heading. The title may be any file name."""
    figure = Figure(size, dpi=DPI, facecolor="white")
    FigureCanvasAgg(figure)
    if len(title) > _MAX_TITLE:
        title = f"{title[: _MAX_TITLE // 2]}…{title[-_MAX_TITLE // 2 :]}"
    write(figure, 0.025, 0.55, title, size=21, color=INK)
    write(figure, 0.025, 0.88, subtitle, size=12, color=MUTED)
    return figure


def write(figure: Figure, x: float, inches_down: float, text: str, **look: Any) -> None:
    """One line that may hold file names, at a share `x` of the width and so far from the top."""
    text, fonts = _printable(text)
    y = 1 - inches_down / figure.get_figheight()
    figure.text(x, y, text, family=fonts, parse_math=False, usetex=False, **look)


def add_panel(figure: Figure, box: Box, title: str, x_label: str = "") -> Axes:
    axes = figure.add_axes(box, facecolor=PANEL)
    # A given y spares matplotlib a costly measurement of everything around the axes.
    axes.set_title(title, loc="left", size=12, color=INK, y=1.0, pad=7)
    axes.set_xlabel(x_label, size=9.5, color=MUTED)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, labelsize=9, labelcolor=MUTED)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=x_label == "frame"))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.grid(color="white", linewidth=1)
    axes.set_axisbelow(True)
    return axes


def place_panel(figure: Figure, inches: Box, title: str, x_label: str = "") -> Axes:
    """A panel by its left, top, width and height in inches, from the figure's top left corner."""
    (left, down, width, height), (wide, tall) = inches, figure.get_size_inches()
    box = left / wide, 1 - (down + height) / tall, width / wide, height / tall
    return add_panel(figure, box, title, x_label)


def show_map(axes: Axes, values: NDArray[Any], **look: Any) -> AxesImage:
    """Fit an image or a map into a panel, keeping its shape. NaN shows the panel's colour."""
    axes.set(xticks=[], yticks=[], anchor="N")
    return axes.imshow(values, interpolation="nearest" if values.ndim == 2 else None, **look)


def show_depth(axes: Axes, depth: NDArray[Any], like: NDArray[Any] | None = None) -> AxesImage:
    """A map of z with 0 for holes, red where near, on a log scale that spans `like`."""
    like = depth if like is None else like
    near, far = np.percentile(like[like > 0], [1, 99]) if (like > 0).any() else (1, 1)
    norm = LogNorm(near / 1.01, far * 1.01)
    return show_map(axes, np.where(depth > 0, depth, np.nan), cmap="turbo_r", norm=norm)


def add_key(axes: Axes, shown: ScalarMappable, label: str = "{x:.3g}") -> None:
    """A colour bar under a map, marked at its ends and its middle."""
    assert isinstance(shown.norm, Normalize)
    marks = shown.norm.inverse(np.array([0, 0.5, 1]))
    bar = axes.inset_axes((0.2, -0.05, 0.6, 0.025))
    key = axes.figure.colorbar(shown, bar, orientation="horizontal", ticks=marks, format=label)
    key.minorticks_off()
    bar.spines[:].set_visible(False)
    bar.tick_params(length=0, labelsize=9, labelcolor=MUTED)


def save(figure: Figure, path: Path) -> None:
    path.write_bytes(as_png(figure))


def as_png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.canvas.print_png(stream, pil_kwargs={"compress_level": 3})  # type: ignore[attr-defined]
    return stream.getvalue()


def _printable(text: str) -> tuple[str, list[str]]:
    """The text and the installed fonts that draw it. What none can draw becomes an escape."""
    text = unicodedata.normalize("NFC", text)
    fonts = [_FONT]
    missing = {letter for letter in text if letter.isprintable()}
    missing -= _covered(missing, font_manager.findfont(_FONT))
    if missing:
        _add_east_asian_font()
    for entry in font_manager.fontManager.ttflist:
        regular = entry.style == "normal" and entry.weight == 400
        # The "Last Resort" font claims every character and draws a box.
        if missing and regular and "Last" not in entry.name:
            found = _covered(missing, entry.fname)
            fonts += [entry.name] if found else []
            missing -= found
    drawn = (c if c.isprintable() and c not in missing else ascii(c)[1:-1] for c in text)
    return "".join(drawn), fonts


@cache
def _add_east_asian_font() -> None:
    """Servers and containers seldom have one. This one has Chinese, Japanese and Korean."""
    with suppress(ImportError):
        from noto_cjk_sans_jp_regular import FONT_PATH

        font_manager.fontManager.addfont(str(FONT_PATH))


def _covered(letters: set[str], font_file: str) -> set[str]:
    with suppress(OSError, RuntimeError):  # The font may be gone since matplotlib listed it.
        glyphs = font_manager.get_font(font_file).get_charmap()
        return {letter for letter in letters if ord(letter) in glyphs}
    return set()
