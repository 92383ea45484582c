"""Simulated I/Q: single gates, whole sweeps, and a scene of storms to put in them."""

from bayesrv.simulate.echoes import Echo, gates
from bayesrv.simulate.scenes import storms
from bayesrv.simulate.sweeps import sweep

__all__ = ["Echo", "gates", "storms", "sweep"]
