"""Taking from a scan a header's signs, each view's shift, and each channel's move."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.align import find_axis
from gpurecon.align.channels import find_channel_moves, moves_of, notes_on
from gpurecon.align.moves import moved_back
from gpurecon.errors import InputError, dispensable
from gpurecon.motion import find_shifts, misfit, shifts_note
from gpurecon.readers.poses import Pose, Statement
from gpurecon.readers.source import Source
from gpurecon.scan import Scan

_MOST_VALUES = 2**22
_FEWEST_ROWS = 8
_MOST_ROWS = 160
_JUDGED_VIEWS = 180
_JUDGED_CELLS = 160
_CLEARLY = 0.97  # of a misfit


class _Band(NamedTuple):
    scan: Scan
    views: np.ndarray


def _band(source: Source, views: np.ndarray, *, is_spread: bool = False) -> _Band:
    """The middle rows, or rows from all over the detector."""
    rows, channels, _, cells = source.shape
    least = _FEWEST_ROWS * source.preprocessing.binning
    count = min(rows, max(least, min(_MOST_ROWS, _MOST_VALUES // (channels * len(views) * cells))))
    if is_spread:
        step = rows // count
        return _Band(source.piece(range((rows - 1) % step // 2, rows, step), views).scan(), views)
    return _Band(source.piece(range((rows - count) // 2, (rows + count) // 2), views).scan(), views)


def _misfit_with(pose: Pose, band: _Band, untold: frozenset[str]) -> float:
    """Each reading gets the axis that suits it best."""
    try:
        geometry, moves = pose.of_views(band.views).applied_to(band.scan.geometry)
    except InputError:
        return math.inf
    scan = band.scan.replace(geometry=geometry)
    scan = scan if moves is None else moved_back(scan, moves)
    names = untold if pose.roll_deg is None else untold - {"roll"}
    with contextlib.suppress(InputError):
        axis = find_axis(scan, keep_offset="offset" not in names, keep_roll="roll" not in names)
        scan = scan.replace(geometry=axis.applied_to(geometry, names))
    try:
        return misfit(scan, _JUDGED_CELLS, all_rows=geometry.crosses_slices)
    except InputError:
        return math.inf


def _with_statement(source: Source, statement: Statement) -> Source:
    is_cone = source.preprocessing.geometry.crosses_slices
    band = _band(source, source.some_views(_JUDGED_VIEWS), is_spread=is_cone)
    without = _misfit_with(Pose(), band, source.untold)
    misfits = [_misfit_with(pose, band, source.untold) for pose in statement.readings]
    flag = "--" + statement.setting.replace("_", "-")
    if min(misfits) < _CLEARLY * without:
        best = statement.readings[int(np.argmin(misfits))]
        return source.posed(best).noting(
            f"{statement.what} is applied, read in the way that fits the scan best"
        )
    if statement.setting == "roll":  # which the search for the axis finds as well
        return source
    if statement.likeliest is not None and without < _CLEARLY * min(misfits):
        return source.noting(f"{statement.what} is applied, read in the way that fits the scan best")
    if statement.likeliest is not None:
        doubt = f"how {statement.what} is meant could not be told from the scan; {flag} overrules it"
        return source.posed(statement.likeliest).doubting(doubt)
    return source.doubting(
        f"{statement.what} is not applied, since the scan fits no better with either sign; {flag} gives it"
    )


def with_statements(source: Source) -> Source:
    """With what its header states of its pose. This comes before the search for the axis."""
    for statement in source.unsteady.statements:
        source = _with_statement(source, statement)
    return replace(source, unsteady=source.unsteady._replace(statements=()))


def _with_found_shifts(source: Source, whole: Scan | None) -> Source:
    """Files were scanned one after another, so each has shifts of its own."""
    scan = whole or _band(source, np.arange(source.shape[2])).scan
    shifts = np.zeros((scan.channels, scan.geometry.views, 2))
    notes = []
    for channels, views in source.channels_and_views():
        own = scan.select_views(views)
        own = own.replace(
            sinogram=own.sinogram[..., channels, :, :],
            weights=None if own.weights is None else own.weights[..., channels, :, :],
            bin_edges_kev=None,
            channel_names=None,
        )
        shifts[channels, views] = found = find_shifts(own)
        notes.append(shifts_note(found, own))
    return source.posed(Pose(shifts=shifts)).noting(*notes)


def _lined_up(source: Source, whole: Scan | None) -> Source:
    scan = whole or _band(source, source.some_views(_JUDGED_VIEWS)).scan
    found = find_channel_moves(scan)
    if notes := notes_on(found, scan):
        return source.with_moves(moves_of(found, source.preprocessing.recorded_geometry)).doubting(*notes)
    return source


def steadied(source: Source, whole: Scan | None = None) -> Source:
    """`source` itself if nothing had moved. Its axis must be about right. `whole` spares reading it again."""
    if source.unsteady.finds_shifts:
        source = _with_found_shifts(source, whole)
        whole = None
    if source.unsteady.lines_up:
        with dispensable("lining up the channels"), contextlib.suppress(InputError):  # as of blank rows
            source = _lined_up(source, whole)
    return source
