"""Pairs of views that lie 180° apart. One sees the image as the other sees it turned round."""

import numpy as np

from gpurecon.backends.operands import Rays

_SAME = 5e-7  # of a direction; about its rounding


def pairs_of(rays: Rays) -> np.ndarray:
    """(pairs, 2): each view once, with its opposite or with −1."""
    if "pairs" not in rays.kept:
        directions = rays.directions.astype(float) @ [1, 1j]
        order = np.argsort(np.angle(directions**2 * np.exp(0.1j))).tolist()  # no usual angle lies on the cut
        pairs, known = [], directions.tolist()
        while order:
            view = order.pop()
            opposite = order and abs(known[view] + known[order[-1]]) < _SAME
            pairs.append((view, order.pop() if opposite else -1))
        rays.kept["pairs"] = np.array(pairs)
    return rays.kept["pairs"]
