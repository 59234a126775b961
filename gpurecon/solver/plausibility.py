"""Whether a scan's values can be line integrals."""

import warnings

from gpurecon.arrays import on_device_of, to_host
from gpurecon.errors import InputWarning
from gpurecon.prep.kinds import likely_kind
from gpurecon.scan import Scan

_MOST_VIEWS = 32


def warn_of_counts(scan: Scan) -> None:
    """Large values alone prove nothing, since a simulation may be in any unit. Air is brightest in counts."""
    with on_device_of(scan.sinogram):
        plane = scan.sinogram if scan.slices is None else scan.sinogram[scan.slices // 2]
        values = to_host(plane[:, :: -(-scan.geometry.views // _MOST_VIEWS)].copy())
    if values[..., [0, -1]].mean() > values.mean() > 0 and (kind := likely_kind(values)) != "line-integrals":
        warnings.warn(
            f"the sinogram's values ({values.min():.3g} to {values.max():.3g}) are highest at its edges and "
            f"look like {kind}, not line integrals; use gr.Scan.from_counts, or --values {kind}",
            InputWarning,
            stacklevel=4,
        )
