"""The reconstruction methods."""

from gpurecon.methods.fbp import FBP
from gpurecon.methods.l0tdl import L0TDL
from gpurecon.methods.sart import SART
from gpurecon.methods.tdl import TDL
from gpurecon.methods.tv import TV, TVLowRank
from gpurecon.methods.tv_tdl import TVTDL
from gpurecon.solver.settings import Method

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (L0TDL, FBP, SART, TV, TVLowRank, TDL, TVTDL)}

__all__ = ["FBP", "L0TDL", "METHODS", "SART", "TDL", "TV", "TVTDL", "Method", "TVLowRank"]
