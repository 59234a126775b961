"""What scans, results, images and maps share: they pass for their arrays, and a notebook draws them."""

import base64
import html
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from gpurecon.arrays import as_host_float32


class Shown:
    _draw: ClassVar[Callable[["Shown"], bytes]]

    @staticmethod
    def draw_with(draw: Callable[["Shown"], bytes]) -> None:
        """`draw` gives a PNG. It comes from above, since drawing needs the classes that are drawn."""
        Shown._draw = draw

    def held_array(self) -> Any:
        """What a function that wants an array takes from it."""
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(as_host_float32("image", self), dtype, copy=copy)

    def _repr_png_(self) -> bytes:
        return Shown._draw(self)

    def _repr_html_(self) -> str:
        picture = base64.b64encode(self._repr_png_()).decode()
        return f'<p><code>{html.escape(repr(self))}</code></p><img src="data:image/png;base64,{picture}">'
