"""What each command does, from files to files.

Each function takes `say`, such as `print`, which is given every line that the command prints.
"""

from gpurecon.jobs.comparison import compare
from gpurecon.jobs.decomposition import decompose
from gpurecon.jobs.demonstration import demo
from gpurecon.jobs.diagnosis import doctor
from gpurecon.jobs.inspection import info
from gpurecon.jobs.reconstruction import reconstruct
from gpurecon.jobs.simulation import simulate
from gpurecon.jobs.training import train

__all__ = ["compare", "decompose", "demo", "doctor", "info", "reconstruct", "simulate", "train"]
