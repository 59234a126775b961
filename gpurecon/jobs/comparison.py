"""Scoring images against a reference."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpurecon import io
from gpurecon.errors import InputError
from gpurecon.jobs.files import Name, as_paths, whole_image
from gpurecon.jobs.report import Say, describe_scores, scores_of, silently
from gpurecon.readers.image import image_files
from gpurecon.storage.image import Image
from gpurecon.storage.writing import check_distinct


def _check_same_grid(name: str, image: Image, reference: Name, right: Image) -> None:
    if image.values.shape != right.values.shape:
        raise InputError(
            f"{name} has shape {image.values.shape}, but {reference} has {right.values.shape}; "
            "reconstruct with the reference's --size and --pixel"
        )
    if image.pixel and right.pixel and abs(image.pixel / right.pixel - 1) > 1e-3:
        raise InputError(f"{name} has pixels of {image.pixel:g} mm, but {reference} of {right.pixel:g} mm")


def compare(
    images: Name | Sequence[Name],
    reference: Name,
    *,
    picture: Name | None = None,
    overwrite: bool = False,
    say: Say = silently,
) -> dict[str, np.ndarray]:
    """Score image files against a reference file on the same grid, and draw them side by side in `picture`.

    Returns, for each image, (channels, 3): RMSE in the reference's unit, SSIM and FSIM.
    """
    paths = as_paths(images)
    reference = Path(reference)
    if not paths:
        raise InputError("compare needs at least one image, and then its reference")
    if picture:
        picture = io.check_output(picture, overwrite, (".png",))
        check_distinct([picture], (file for path in (*paths, reference) for file in image_files(path)))
    named = {str(path): whole_image(path) for path in paths}
    right = whole_image(reference)
    for name, image in named.items():
        _check_same_grid(name, image, reference, right)
    scores = {name: scores_of(image.values, right.values) for name, image in named.items()}
    first = named[str(paths[0])]
    say(f"RMSE is in {right.unit}.")
    describe_scores(scores, say, first.names)
    if picture:
        from gpurecon.plot import images as panels
        from gpurecon.plot.preview import write_figure

        shown = {reference.name: right.middle} | {name: image.middle for name, image in named.items()}
        unit = "1/cell" if right.unit == "1/cell" else "1/mm"
        write_figure(
            panels.compare(shown, pixel=right.pixel or first.pixel, unit=unit), Path(picture), overwrite
        )
        say(f"wrote {picture}")
    return scores
