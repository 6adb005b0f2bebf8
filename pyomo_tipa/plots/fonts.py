"""Fonts for names in any script. Matplotlib's own has Latin, Greek, Cyrillic and a few more."""

import logging
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.ft2font import FT2Font

logger = logging.getLogger(__name__)


def families(*texts: str) -> list[str]:
    """The usual font, and then installed ones for the characters that it lacks."""
    usual = font_manager.findfont(font_manager.FontProperties())
    missing = frozenset(map(ord, "".join(texts))) - _characters(usual)
    return [*rcParams["font.family"], *(_fallbacks(missing) if missing else ())]


@cache
def _characters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        if (font := FT2Font(path)).scalable:
            return frozenset(font.get_charmap())
    return frozenset()


@cache
def _fallbacks(missing: frozenset[int]) -> tuple[str, ...]:
    found: list[str] = []
    for name, path in _installed():
        # A font of last resort has a box for every character.
        if "lastresort" not in name.lower().replace(" ", "") and missing & _characters(path):
            found.append(name)
            if not (missing := missing - _characters(path)):
                return tuple(found)
    for script in sorted({unicodedata.name(chr(code), "unnamed").split()[0] for code in missing}):
        logger.warning(
            "No installed font has the %s characters in your names, so pictures show boxes for "
            "them. Install one, such as Noto Sans for that script.",
            script,
        )
    return tuple(found)


def _installed() -> Iterator[tuple[str, str]]:
    """Each upright family and its file, sans-serif ones first."""
    manager = font_manager.fontManager
    # Matplotlib's list is cached for good, and lacks what was installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    plain = {f.name: f.fname for f in manager.ttflist if f.style == "normal" and f.weight == 400}
    yield from sorted(plain.items(), key=lambda font: ("Sans" not in font[0], font[0]))
