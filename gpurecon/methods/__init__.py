"""The reconstruction methods, a file for each."""

from gpurecon.methods.base import Method
from gpurecon.methods.fbp import FBP
from gpurecon.methods.l0tdl import L0TDL
from gpurecon.methods.plug_and_play import PlugAndPlay
from gpurecon.methods.sart import SART
from gpurecon.methods.tdl import TDL
from gpurecon.methods.tv import TV, TVLowRank
from gpurecon.methods.tv_tdl import TVTDL

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (L0TDL, FBP, SART, TV, TVLowRank, TDL, TVTDL)}
"""Those that run with no arguments, and so from the command line."""

__all__ = ["FBP", "L0TDL", "METHODS", "SART", "TDL", "TV", "TVTDL", "Method", "PlugAndPlay", "TVLowRank"]
