"""Small widgets that the panel's pages share."""

from collections.abc import Callable

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout, QLineEdit, QPlainTextEdit, QPushButton, QSlider, QWidget

from gpurecon.viewer.background import Jobs


def button(text: str, jobs: Jobs, action: Callable[[], None]) -> QPushButton:
    made = QPushButton(text)

    def clicked() -> None:
        jobs.failed.emit("")
        jobs.guarded(action)

    made.clicked.connect(clicked)
    return made


def line(hint: str, text: str = "") -> QLineEdit:
    made = QLineEdit(text)
    made.setPlaceholderText(hint)
    made.setToolTip(hint)
    return made


def text_box(height: int | None = None) -> QPlainTextEdit:
    made = QPlainTextEdit()
    made.setReadOnly(True)
    if height:
        made.setFixedHeight(height)
    return made


def slider(steps: int) -> QSlider:
    """So many to each side of zero."""
    made = QSlider(Qt.Orientation.Horizontal)
    made.setRange(-steps, steps)
    made.setEnabled(False)
    return made


def row(*widgets: QWidget) -> QHBoxLayout:
    made = QHBoxLayout()
    for widget in widgets:
        made.addWidget(widget)
    return made
