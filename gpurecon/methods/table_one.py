"""Table 1 of the paper."""

from typing import NamedTuple

from gpurecon.errors import InputError


class Row(NamedTuple):
    smoothing_weight: float  # σ
    dictionary_weight: float  # η
    tolerance: float  # ε
    edge_penalty: float  # λ*
    sparsity: int  # L


# By (views, photons). The measured mouse has no photon count.
TABLE_ONE: dict[tuple[int, float | None], Row] = {
    (160, 5000): Row(4.8, 1.1, 1.10e-3, 1.80e-4, 13),
    (106, 5000): Row(5.3, 1.4, 1.25e-3, 2.45e-4, 12),
    (80, 5000): Row(5.7, 1.6, 1.50e-3, 2.60e-4, 11),
    (80, 4000): Row(5.8, 1.6, 1.60e-3, 2.60e-4, 11),
    (80, 3000): Row(6.1, 1.9, 2.10e-3, 3.10e-4, 9),
    (120, None): Row(3.2, 1.1, 7.00e-4, 6.50e-5, 12),
    (80, None): Row(5.0, 1.4, 7.00e-4, 8.00e-5, 11),
    (40, None): Row(5.4, 1.6, 9.00e-4, 1.20e-4, 10),
}


def row_for(views: int, photons: float | None) -> Row:
    if views in (120, 40) and photons == 5000:  # the default, and these views have only one row
        photons = None
    if (views, photons) not in TABLE_ONE:
        raise InputError(
            f"Table 1 has no row for views={views}, photons={photons}; its (views, photons) are "
            + ", ".join(map(str, TABLE_ONE))
        )
    return TABLE_ONE[views, photons]
