"""The panel `Reconstruct`: its two pages, what the jobs say, and the last error."""

import napari
from qtpy.QtCore import Qt
from qtpy.QtGui import QTextCursor
from qtpy.QtWidgets import QLabel, QTabWidget, QVBoxLayout, QWidget

from gpurecon.viewer import controls
from gpurecon.viewer.background import Jobs
from gpurecon.viewer.measuring import Measuring
from gpurecon.viewer.reconstructing import Reconstructing


class Panel(QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.jobs = Jobs(self)
        self.reconstructing = Reconstructing(napari_viewer, self.jobs)
        self.measuring = Measuring(napari_viewer, self.jobs)
        self.pages = QTabWidget()
        self.pages.addTab(self.reconstructing, "Scan")
        self.pages.addTab(self.measuring, "Regions")
        self.report = controls.text_box()
        self.report.setPlaceholderText("What was assumed and mended")
        self.error = QLabel()
        self.error.setTextFormat(Qt.TextFormat.PlainText)
        self.error.setWordWrap(True)
        self.error.setStyleSheet("color: #ff8a65")
        self.jobs.said.connect(self._say)
        self.jobs.failed.connect(self.error.setText)

        layout = QVBoxLayout(self)
        layout.addWidget(self.pages)
        layout.addWidget(self.error)
        layout.addWidget(self.report, 1)
        self.setMinimumWidth(420)

    def _say(self, line: str) -> None:
        self.report.appendPlainText(line)
        self.report.moveCursor(QTextCursor.MoveOperation.End)
