"""Monte Carlo comparison of designs, through the same `design` code that serves studies."""

from multiwave.planning import demo
from multiwave.planning.request import AssumedErrors, Design, Simulation
from multiwave.planning.result import Figure, Row, SimulationResult
from multiwave.planning.runner import Cancelled, prepare, simulate
from multiwave.planning.scenarios import SCENARIOS

__all__ = [
    "SCENARIOS",
    "AssumedErrors",
    "Cancelled",
    "Design",
    "Figure",
    "Row",
    "Simulation",
    "SimulationResult",
    "demo",
    "prepare",
    "simulate",
]
