"""Animations whose GIF files keep the colours of their colour bars."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import AbstractMovieWriter, FuncAnimation
from matplotlib.figure import Figure
from PIL import Image

FRAMES_PER_SECOND = 8
GIF_COLORS = 256


class Film(FuncAnimation):
    """Writes .gif files with `GifWriter`, unless it is given another writer than Pillow."""

    def save(
        self, filename: Any, writer: Any = None, fps: Any = None, *rest: Any, **options: Any
    ) -> None:
        if Path(filename).suffix.lower() == ".gif" and writer in (None, "pillow"):
            writer, fps = GifWriter(fps or FRAMES_PER_SECOND), None
            # They mean nothing to a GIF, and Matplotlib refuses them beside a ready writer.
            for name in ("codec", "bitrate", "extra_args", "metadata"):
                options.pop(name, None)
        super().save(filename, writer, fps, *rest, **options)


class GifWriter(AbstractMovieWriter):
    """Pillow gives its palette to the colours that cover most pixels, and drops a thin bar's."""

    def setup(self, fig: Figure, outfile: Any, dpi: float | None = None) -> None:
        super().setup(fig, outfile, dpi)
        self.images: list[Image.Image] = []

    def grab_frame(self, **options: Any) -> None:
        self.fig.savefig(buffer := BytesIO(), **{**options, "format": "rgba", "dpi": self.dpi})
        self.images.append(_with_palette(buffer.getvalue(), self.frame_size))

    def finish(self) -> None:
        first, *others = self.images
        first.save(
            self.outfile, save_all=True, append_images=others, duration=1000 / self.fps, loop=0
        )


def _with_palette(rgba: bytes, size: tuple[int, int]) -> Image.Image:
    """Group the colours by nearness alone, and draw each group in its most common one."""
    pixels = np.frombuffer(rgba, np.uint32)
    codes, counts = np.unique(pixels, return_counts=True)
    colors = codes.view(np.uint8).reshape(-1, 4)[:, :3]
    strip = Image.fromarray(colors[None].copy())
    groups = np.asarray(strip.quantize(GIF_COLORS, Image.Quantize.MAXCOVERAGE))[0]
    palette = np.zeros((GIF_COLORS, 3), np.uint8)
    for index in np.argsort(counts):
        palette[groups[index]] = colors[index]
    image = Image.frombytes("P", size, groups[np.searchsorted(codes, pixels)].tobytes())
    image.putpalette(palette.tobytes())
    return image
