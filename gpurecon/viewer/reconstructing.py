"""The page on which a scan is read, tried on one slice and reconstructed."""

from pathlib import Path

import napari
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox, QFileDialog, QFormLayout, QLabel, QProgressBar, QWidget

from gpurecon import jobs
from gpurecon.cli.command_line import CommandLine, line_of, words_of
from gpurecon.errors import InputError
from gpurecon.jobs.steering import MiddleSlice
from gpurecon.jobs.viewing import layers_of_image
from gpurecon.storage.image import Image
from gpurecon.viewer import controls, reader
from gpurecon.viewer.background import Jobs, Run
from gpurecon.viewer.showing import own_layers, show

_STEPS_IN_CELL = 4
_MOST_CELLS = 12
_STEPS_IN_DOUBLING = 4
_PAUSE_MILLISECONDS = 150  # after a slider's last move


class Reconstructing(QWidget):
    def __init__(self, viewer: napari.Viewer, background: Jobs) -> None:
        super().__init__()
        self._viewer = viewer
        self._jobs = background
        self._slice: MiddleSlice | None = None
        self._written = ""
        self.run = Run(self)
        self.pause = QTimer(self)
        self.pause.setSingleShot(True)

        self.files = controls.line("A scan's files or its folder; several files are its channels")
        self.flags = controls.line("Any flags of the command, such as --angles 0:360 --pitch 0.2")
        self.read_button = controls.button("Read, and try a slice", background, self._read)
        self.axis = controls.slider(_MOST_CELLS * _STEPS_IN_CELL)
        self.strength = controls.slider(2 * _STEPS_IN_DOUBLING)
        self._axis_label = QLabel()
        self._strength_label = QLabel()
        self.output = controls.line("OUT.h5, or OUT.zarr for a large volume", "image.h5")
        self.overwrite = QCheckBox("Replace")
        self.command = controls.text_box(100)
        self.run_button = controls.button("Run", background, self._start)
        self.cancel_button = controls.button("Cancel", background, self.run.cancel)
        self.progress = QProgressBar()
        self._stage = QLabel()
        self._lay_out()
        self._connect()
        self._take_opened_scan()
        self._describe()
        self._set_running(False)

    def _lay_out(self) -> None:
        form = QFormLayout(self)
        choose_files = controls.button("Files…", self._jobs, self._choose_files)
        choose_folder = controls.button("Folder…", self._jobs, self._choose_folder)
        form.addRow("Scan", controls.row(self.files, choose_files, choose_folder))
        form.addRow("Flags", self.flags)
        form.addRow(self.read_button)
        form.addRow("Axis", controls.row(self.axis, self._axis_label))
        form.addRow("Strength", controls.row(self.strength, self._strength_label))
        form.addRow("Output", controls.row(self.output, self.overwrite))
        form.addRow("Command", self.command)
        form.addRow(controls.row(self.run_button, self.cancel_button))
        form.addRow(self.progress)
        form.addRow(self._stage)

    def _connect(self) -> None:
        self._viewer.layers.events.inserted.connect(self._take_opened_scan)
        for edit in (self.files, self.flags):
            edit.textChanged.connect(self._forget_slice)
        for slider in (self.axis, self.strength):
            slider.valueChanged.connect(self._slid)
        self.output.textChanged.connect(self._describe)
        self.overwrite.toggled.connect(self._describe)
        self.pause.timeout.connect(self._try_slice)
        self.run.said.connect(self._jobs.said)
        self.run.failed.connect(self._jobs.failed)
        self.run.progressed.connect(self._show_progress)
        self.run.ended.connect(self._ended)

    def _take_opened_scan(self, event: object = None) -> None:
        scans = own_layers(self._viewer, scans=True)
        opened = getattr(event, "value", scans[0] if scans else None)
        if opened is not None and opened in scans:
            self.files.setText(line_of(opened.metadata[reader.KEY]["files"]))

    def _choose_files(self) -> None:
        if chosen := QFileDialog.getOpenFileNames(self, "A scan's files")[0]:
            self.files.setText(line_of(chosen))

    def _choose_folder(self) -> None:
        if chosen := QFileDialog.getExistingDirectory(self, "A scan's folder"):
            self.files.setText(line_of([chosen]))

    def _chosen(self) -> tuple[float, float]:
        """The axis's move in cells, and the strength."""
        return self.axis.value() / _STEPS_IN_CELL, round(2 ** (self.strength.value() / _STEPS_IN_DOUBLING), 2)

    def _command_line(self) -> CommandLine:
        cells, strength = self._chosen()
        typed = self.files.text().strip()
        return CommandLine(
            files=[typed] if typed and Path(typed).exists() else words_of(typed),
            flags=words_of(self.flags.text()),
            output=self.output.text().strip(),
            offset=self._slice.offset_at(cells) if self._slice and cells else None,
            strength=None if strength == 1 else strength,
            overwrite=self.overwrite.isChecked(),
        )

    def _describe(self) -> None:
        cells, strength = self._chosen()
        self._axis_label.setText(f"{cells:+.2f} cells")
        self._strength_label.setText(f"{strength:.2f}")
        try:
            self.command.setPlainText(str(self._command_line()))
        except InputError as error:  # as while a quote is still open
            self.command.setPlainText(str(error))

    def _set_slice(self, found: MiddleSlice | None) -> None:
        self._slice = found
        self.axis.setValue(0)
        for slider in (self.axis, self.strength):
            slider.setEnabled(found is not None)
        self._describe()

    def _forget_slice(self) -> None:
        self._set_slice(None)

    def _slid(self) -> None:
        self._describe()
        self.pause.start(_PAUSE_MILLISECONDS)

    def _read(self) -> None:
        self._forget_slice()
        asked = self._command_line()
        settings = asked.scan_settings()

        def take(found: MiddleSlice) -> None:
            now = self._command_line()
            if (now.files, now.flags) == (asked.files, asked.flags):
                self._set_slice(found)
                self._try_slice()

        self._jobs.start(
            "read", lambda: jobs.middle_slice(asked.files, say=self._jobs.said.emit, **settings), take
        )

    def _try_slice(self) -> None:
        middle = self._slice
        if middle is None:
            return
        cells, strength = self._chosen()
        asked = self._command_line()

        def work() -> Image:
            self._jobs.said.emit(f"trial: axis {cells:+.2f} cells, strength {strength:g}")
            return middle.image(cells, strength, grid=asked.grid(), say=self._jobs.said.emit)

        def take(image: Image) -> None:
            show(self._viewer, reader.layer_data(layers_of_image(image), "trial"))

        self._jobs.start("try", work, take)

    def _start(self) -> None:
        asked = self._command_line()
        self._written = str(Path(asked.output).absolute())
        self._jobs.said.emit(f"$ {asked}")
        self._set_running(True)
        self.run.start(asked.words)

    def _set_running(self, running: bool) -> None:
        self.run_button.setEnabled(not running)
        self.cancel_button.setEnabled(running)
        self.progress.setRange(0, 0 if running else 100)  # with no range it only shows that it is busy
        self.progress.setValue(0)
        self._stage.clear()

    def _show_progress(self, percent: int, stage: str) -> None:
        self.progress.setRange(0, 100)
        self.progress.setValue(percent)
        self._stage.setText(stage)

    def _ended(self, succeeded: bool) -> None:
        self._set_running(False)
        if succeeded:
            self.progress.setValue(100)
        if succeeded and reader.get_reader(self._written):
            self._jobs.guarded(lambda: show(self._viewer, reader.read(self._written)))
