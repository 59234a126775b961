"""Table 1 of the paper."""

from typing import NamedTuple

from gpurecon.errors import InputError


class Row(NamedTuple):
    sigma: float  # smoothing_weight
    eta: float  # dictionary_weight
    epsilon: float  # tolerance
    lambda_star: float  # edge_penalty
    sparsity: int  # L


# By (views, photons). The measured mouse has no photon count.
TABLE_ONE: dict[tuple[int, float | None], Row] = {
    (160, 5000): Row(sigma=4.8, eta=1.1, epsilon=1.10e-3, lambda_star=1.80e-4, sparsity=13),
    (106, 5000): Row(sigma=5.3, eta=1.4, epsilon=1.25e-3, lambda_star=2.45e-4, sparsity=12),
    (80, 5000): Row(sigma=5.7, eta=1.6, epsilon=1.50e-3, lambda_star=2.60e-4, sparsity=11),
    (80, 4000): Row(sigma=5.8, eta=1.6, epsilon=1.60e-3, lambda_star=2.60e-4, sparsity=11),
    (80, 3000): Row(sigma=6.1, eta=1.9, epsilon=2.10e-3, lambda_star=3.10e-4, sparsity=9),
    (120, None): Row(sigma=3.2, eta=1.1, epsilon=7.00e-4, lambda_star=6.50e-5, sparsity=12),
    (80, None): Row(sigma=5.0, eta=1.4, epsilon=7.00e-4, lambda_star=8.00e-5, sparsity=11),
    (40, None): Row(sigma=5.4, eta=1.6, epsilon=9.00e-4, lambda_star=1.20e-4, sparsity=10),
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
