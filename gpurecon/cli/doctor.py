"""gpurecon doctor"""

import typer

from gpurecon import jobs
from gpurecon.cli import options


def doctor() -> None:
    """Check each backend on this machine. Paste the output into a bug report."""
    if not jobs.doctor(say=options.say):
        raise typer.Exit(1)
