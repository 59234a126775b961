"""What each command does, from files to files.

Each function takes `say`, such as `print`, which is given every line that the command prints.
"""

from gpurecon.jobs.basis_and_maps import decompose
from gpurecon.jobs.comparison import compare
from gpurecon.jobs.demonstration import demo
from gpurecon.jobs.diagnosis import doctor
from gpurecon.jobs.inspection import info
from gpurecon.jobs.quantification import materials, regions
from gpurecon.jobs.reconstruction import reconstruct
from gpurecon.jobs.scanner_model import basis, model
from gpurecon.jobs.simulation import simulate
from gpurecon.jobs.steering import middle_slice
from gpurecon.jobs.training import train
from gpurecon.jobs.viewing import layers

__all__ = [
    "basis",
    "compare",
    "decompose",
    "demo",
    "doctor",
    "info",
    "layers",
    "materials",
    "middle_slice",
    "model",
    "reconstruct",
    "regions",
    "simulate",
    "train",
]
