"""Pictures of spectral images. Each function returns a Matplotlib figure; save it with `savefig`.

Images are (channels, rows, columns) in 1/mm; or a `Result`, an `Image` or maps, which bring their names and
scale. Several are given as {label: image}, and are drawn as one column each.
 `pixel`, in mm, adds a scale bar. `window` is (black, white) in the shown `unit`,
"1/mm" or "1/cm"; by default each channel takes its own from the first image.
"""

from gpurecon.plot.curves import convergence
from gpurecon.plot.images import channels, compare, difference, gradient, materials, sinogram, zoom
from gpurecon.plot.models import model
from gpurecon.plot.volumes import cuts

__all__ = [
    "channels",
    "compare",
    "convergence",
    "cuts",
    "difference",
    "gradient",
    "materials",
    "model",
    "sinogram",
    "zoom",
]
