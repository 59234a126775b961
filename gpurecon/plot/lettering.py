"""Drawing a user's text as it is."""

import functools
from typing import Any

from matplotlib import font_manager, rcParams

from gpurecon.errors import plain_text

# For scripts that Matplotlib's own font lacks.
_FALLBACKS = (
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "Microsoft YaHei",
    "Yu Gothic",
    "Malgun Gothic",
    "PingFang SC",
    "Hiragino Sans",
    "Arial Unicode MS",
    "WenQuanYi Zen Hei",
)


@functools.cache
def _installed_fallbacks() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return [name for name in _FALLBACKS if name in installed]


def verbatim(artist: Any, text: object) -> None:
    """Set a `Text`, which Matplotlib would otherwise read as a formula between two dollar signs."""
    families = [*rcParams["font.family"], *_installed_fallbacks()]
    artist.set(text=plain_text(text), parse_math=False, usetex=False, fontfamily=families)
