"""Work that leaves the viewer free: short jobs on a thread, and a whole run as the command itself."""

import codecs
import contextlib
import os
import re
import signal
import sys
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QProcess, QProcessEnvironment, QTimer, Signal
from superqt.utils import FunctionWorker

from gpurecon.errors import InputWarning, one_line

_BAR = re.compile(r"(?:(?P<label>.*?): +)?(?P<percent>\d+)%\|[^|]*\|(?P<rest>.*)")
_ESCAPE = re.compile(r"\x1b\[\w*")
_GRACE_MILLISECONDS = 5000  # for a cancelled run to remove its temporary files


class Jobs(QObject):
    """One at a time. Of those of one name that wait, only the latest is kept."""

    said = Signal(str)
    failed = Signal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._waiting: dict[str, tuple[Callable[[], Any], Callable[[Any], None]]] = {}
        self._worker: FunctionWorker[Any] | None = None
        self._then: Callable[[Any], None] = print

    @property
    def is_busy(self) -> bool:
        return self._worker is not None

    def start(self, name: str, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        self._waiting[name] = work, then
        if self._worker is None:
            self._start_next()

    def _start_next(self) -> None:
        self._worker = None
        if self._waiting:
            work, self._then = self._waiting.pop(next(iter(self._waiting)))
            self._worker = FunctionWorker(work)
            self._worker.signals.returned.connect(self._returned)
            self._worker.signals.errored.connect(self._errored)
            self._worker.signals.warned.connect(self._warned)
            self._worker.signals.finished.connect(self._start_next)
            self._worker.start()

    def _returned(self, found: object) -> None:
        self.guarded(lambda: self._then(found))

    def _errored(self, error: Exception) -> None:
        self.failed.emit(one_line(error))

    def _warned(self, warning: tuple[Any, ...]) -> None:
        if issubclass(warning[1], InputWarning):
            self.said.emit(f"warning: {one_line(warning[0])}")

    def guarded(self, action: Callable[[], None]) -> None:
        """Whatever goes wrong is one line, and never reaches Qt."""
        try:
            action()
        except Exception as error:
            self._errored(error)


class Run(QObject):
    """`gpurecon` in a process of its own, which can be stopped at any moment."""

    said = Signal(str)
    progressed = Signal(int, str)
    failed = Signal(str)
    ended = Signal(bool)  # whether it wrote its outputs

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._process = QProcess(self)
        self._process.setProcessChannelMode(QProcess.ProcessChannelMode.MergedChannels)
        environment = QProcessEnvironment.systemEnvironment()
        environment.insert("GPURECON_PROGRESS", "1")
        environment.insert("PYTHONIOENCODING", "utf-8")
        self._process.setProcessEnvironment(environment)
        self._process.readyRead.connect(self._read)
        self._process.finished.connect(self._finished)
        self._process.errorOccurred.connect(self._did_not_start)
        self._last_resort = QTimer(self)
        self._last_resort.setSingleShot(True)
        self._last_resort.timeout.connect(self._process.kill)
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._unfinished_line = ""
        self._last_line = ""
        self._was_cancelled = False

    @property
    def is_running(self) -> bool:
        return self._process.state() != QProcess.ProcessState.NotRunning

    def start(self, words: list[str]) -> None:
        self._unfinished_line = self._last_line = ""
        self._was_cancelled = False
        self._process.start(sys.executable, ["-m", "gpurecon", *words])

    def cancel(self) -> None:
        self._was_cancelled = True
        if os.name == "posix" and self._process.processId():
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._process.processId(), signal.SIGINT)
            self._last_resort.start(_GRACE_MILLISECONDS)
        else:
            self._process.kill()

    def _read(self) -> None:
        text = self._unfinished_line + self._decoder.decode(self._process.readAll().data())
        *lines, self._unfinished_line = re.split(r"[\r\n]", _ESCAPE.sub("", text))
        for line in filter(None, map(str.strip, lines)):
            if bar := _BAR.match(line):
                self.progressed.emit(int(bar["percent"]), f"{bar['label'] or ''}{bar['rest']}")
            elif not self._was_cancelled:
                self._last_line = line
                self.said.emit(line)

    def _did_not_start(self, error: QProcess.ProcessError) -> None:
        if error == QProcess.ProcessError.FailedToStart:
            self.failed.emit(f"the run did not start: {self._process.errorString()}")
            self.ended.emit(False)

    def _finished(self, status: int, how: QProcess.ExitStatus) -> None:
        self._last_resort.stop()
        self._read()
        crashed = how == QProcess.ExitStatus.CrashExit
        succeeded = status == 0 and not crashed
        if self._was_cancelled and not succeeded:
            self.said.emit("cancelled; with a .zarr output, Run goes on from where it stopped")
        elif crashed:
            self.failed.emit(
                "the system ended the run, as it does when memory runs out; a .zarr output needs less"
            )
        elif not succeeded:
            self.failed.emit(self._last_line.removeprefix("error: "))
        self.ended.emit(succeeded)
