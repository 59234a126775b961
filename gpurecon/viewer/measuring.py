"""The page on which drawn regions give a table, or a basis."""

from typing import Any

import napari
import numpy as np
from napari.layers import Image, Labels, Shapes
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QFormLayout, QTableWidget, QTableWidgetItem, QWidget

from gpurecon import jobs
from gpurecon.errors import InputError
from gpurecon.jobs.drawings import labels_on_image, region_of_shape, vial_contents
from gpurecon.metrics.regions import RegionStatistics
from gpurecon.viewer import controls
from gpurecon.viewer.background import Jobs
from gpurecon.viewer.reader import KEY
from gpurecon.viewer.showing import own_layers

_CONTENTS = "vial holds"
_OWN = "gpurecon circles"  # in the metadata of a layer whose shapes may be numbered


def _in_pixels(drawn: Shapes, image: Image, corners: np.ndarray) -> np.ndarray:
    axes = min(drawn.ndim, image.ndim)
    world = np.array([drawn.data_to_world(corner) for corner in corners])[:, -axes:]
    return (world - image.translate[-axes:]) / image.scale[-axes:]


def _regions(drawn: Shapes | Labels, image: Image) -> dict[str, Any]:
    """As the jobs' arguments."""
    shape = image.data.shape
    if isinstance(drawn, Shapes):
        shapes = enumerate(zip(drawn.shape_type, drawn.data, strict=True), 1)
        return {
            "circles": {
                str(number): region_of_shape(kind, _in_pixels(drawn, image, corners), shape)
                for number, (kind, corners) in shapes
            }
        }
    if drawn.ndim > image.ndim:
        raise InputError(f"{drawn.name} has more axes than the image; make it with Paint labels")
    places = [
        (image.translate[axis] + image.scale[axis] * np.arange(shape[axis]) - drawn.translate[axis])
        / drawn.scale[axis]
        for axis in range(-drawn.ndim, 0)
    ]
    return {"labels": labels_on_image(drawn.data, places)}


def _number(value: float, digits: int) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def _cell(text: str) -> QTableWidgetItem:
    made = QTableWidgetItem(text)
    made.setFlags(made.flags() & ~Qt.ItemFlag.ItemIsEditable)
    return made


class Measuring(QWidget):
    def __init__(self, viewer: napari.Viewer, background: Jobs) -> None:
        super().__init__()
        self._viewer = viewer
        self._jobs = background
        self._measured: tuple[str, dict[str, Any]] | None = None  # the image's file, and the regions

        self.circles_button = controls.button("Draw circles", background, self._add_shapes)
        self.labels_button = controls.button("Paint labels", background, self._add_labels)
        self.measure_button = controls.button("Measure", background, self._measure)
        self.table = QTableWidget()
        self.table_file = controls.line("TABLE.csv", "regions.csv")
        self.table_button = controls.button("Save the table", background, self._save_table)
        self.basis_file = controls.line("BASIS.h5, for decompose --basis", "basis.h5")
        self.basis_button = controls.button("Fit a basis", background, self._fit_basis)
        self.overwrite = QCheckBox("Replace files")

        form = QFormLayout(self)
        form.addRow(controls.row(self.circles_button, self.labels_button, self.measure_button))
        form.addRow(self.table)
        form.addRow(controls.row(self.table_file, self.table_button))
        form.addRow(controls.row(self.basis_file, self.basis_button))
        form.addRow(self.overwrite)

    def _image(self) -> Image:
        for image in own_layers(self._viewer, scans=False):
            return image
        raise InputError("open an image or maps that gpurecon made, or run a scan, before measuring")

    def _like_image(self) -> dict[str, Any]:
        image = self._image()
        return {"scale": image.scale, "translate": image.translate, "units": image.units}

    def _add_shapes(self) -> None:
        image = self._image()
        drawn = self._viewer.add_shapes(
            name="circles",
            metadata={_OWN: True},
            ndim=image.ndim,
            edge_color="gold",
            face_color="transparent",
            edge_width=image.data.shape[-1] / 300,
            **self._like_image(),
        )
        drawn.mode = "add_ellipse"

    def _add_labels(self) -> None:
        labels = np.zeros(self._image().data.shape, np.uint8)
        self._viewer.add_labels(labels, name="labels", **self._like_image()).mode = "paint"

    def _drawn(self) -> Shapes | Labels:
        layers = self._viewer.layers
        for each in (*layers.selection, *reversed(layers)):
            if isinstance(each, Labels) or (isinstance(each, Shapes) and each.data):
                return each
        raise InputError("draw circles or paint labels first")

    def _measure(self) -> None:
        image = self._image()
        (file,) = image.metadata[KEY]["files"]
        drawn = self._drawn()
        regions = _regions(drawn, image)
        if drawn.metadata.get(_OWN):
            drawn.text = {"string": list(regions["circles"]), "color": "gold", "anchor": "upper_left"}

        def take(found: tuple[list[RegionStatistics], list[str]]) -> None:
            self._measured = file, regions
            self._fill_table(*found)

        def work() -> tuple[list[RegionStatistics], list[str]]:
            return jobs.regions(file, **regions), [f"{each.name}\n{each.unit}" for each in jobs.layers(file)]

        self._jobs.start("measure", work, take)

    def _contents(self) -> dict[str, str]:
        """What was typed for each region."""
        rows = range(self.table.rowCount())
        cells = ((self.table.verticalHeaderItem(row), self.table.item(row, 0)) for row in rows)
        return {name.text(): own.text() for name, own in cells if name and own and own.text().strip()}

    def _fill_table(self, found: list[RegionStatistics], names: list[str]) -> None:
        typed = self._contents()
        self.table.setRowCount(len(found))
        self.table.setColumnCount(len(names) + 2)
        self.table.setHorizontalHeaderLabels([_CONTENTS, *names, "pixels"])
        self.table.setVerticalHeaderLabels([each.region for each in found])
        for row, each in enumerate(found):
            self.table.setItem(row, 0, QTableWidgetItem(typed.get(each.region, "")))
            for plane, (mean, spread) in enumerate(zip(each.mean, each.spread, strict=True)):
                error = "" if each.standard_error is None else f" ± {_number(each.standard_error[plane], 2)}"
                self.table.setItem(
                    row, 1 + plane, _cell(f"{_number(mean, 4)}{error}\nSD {_number(spread, 2)}")
                )
            self.table.setItem(row, 1 + len(names), _cell(str(each.pixels)))
        self.table.resizeColumnsToContents()
        self.table.resizeRowsToContents()

    def _write(self, job: Any, output: str, **arguments: Any) -> None:
        if self._measured is None:
            raise InputError("measure the regions first")
        file, regions = self._measured
        arguments |= regions | {"overwrite": self.overwrite.isChecked(), "say": self._jobs.said.emit}
        self._jobs.start(output, lambda: job(file, output, **arguments), lambda _: None)

    def _save_table(self) -> None:
        self._write(jobs.regions, self.table_file.text().strip())

    def _fit_basis(self) -> None:
        vials = {name: vial_contents(text) for name, text in self._contents().items()}
        if not vials:
            raise InputError(
                f"type in the column '{_CONTENTS}' each vial's mg/mL, such as iodine=5, or 0 for water"
            )
        self._write(jobs.basis, self.basis_file.text().strip(), vials=vials)
