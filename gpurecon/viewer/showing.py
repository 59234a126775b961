"""Putting images into the viewer, and finding those that the reader put there."""

from collections.abc import Sequence

import napari
from napari.layers import Image

from gpurecon.viewer.reader import KEY, LayerData


def own_layers(viewer: napari.Viewer, *, scans: bool) -> list[Image]:
    """Those that have files. The selected ones come first, then the visible ones from the top."""
    found = [each for each in viewer.layers if KEY in each.metadata and each.metadata[KEY]["files"]]
    found = [each for each in reversed(found) if each.metadata[KEY]["is_scan"] == scans]
    return sorted(found, key=lambda each: (each not in viewer.layers.selection, not each.visible))


def show(viewer: napari.Viewer, layers: Sequence[LayerData]) -> None:
    """In place of earlier layers of the same files. A scan's views are closed, since z is not their axis."""
    files = layers[0][1]["metadata"][KEY]["files"]
    earlier = [each for each in viewer.layers if each.metadata.get(KEY, {}).get("files") == files]
    if [(each.name, each.data.shape) for each in earlier] == [
        (own["name"], getattr(data, "shape", None)) for data, own, _ in layers
    ]:
        for each, (data, settings, _) in zip(earlier, layers, strict=True):  # the zoom and the windows stay
            each.data = data
            each.scale = settings["scale"]
            each.translate = settings["translate"]
        added = earlier
    else:
        for each in (*earlier, *own_layers(viewer, scans=True)):
            viewer.layers.remove(each)
        added = [viewer.add_image(data, **settings) for data, settings, _ in layers]
        for each in added:  # so that the window can be widened too
            black, white = each.contrast_limits
            each.contrast_limits_range = (black - (white - black) / 4, white + (white - black))
        if added[0].ndim == 3:
            viewer.dims.set_point(
                viewer.dims.ndim - 3, added[0].data_to_world([added[0].data.shape[0] // 2, 0, 0])[0]
            )
        viewer.reset_view()
    for each in viewer.layers:
        each.visible &= each in added or KEY not in each.metadata
    shown = next((each for each in added if each.visible), added[0])
    shown.visible = True
    viewer.layers.selection.active = shown
