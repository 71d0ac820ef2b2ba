"""The paper's applications. Each takes your own data, has a seeded `random`, and has `solve`.

Conventions, everywhere: rates are in bits, and powers, gains and noise are linear, never dB. The
transmitter's index comes before the receiver's. A batch is one more leading dimension.
"""

from .agent import solve_as_agent
from .bilinear import BilinearGame
from .decentralized import Decentralized
from .wireless.beamforming import Beamforming
from .wireless.jamming import Jamming
from .wireless.links import RateResult
from .wireless.power_control import PowerControl

__all__ = [
    "Beamforming",
    "BilinearGame",
    "Decentralized",
    "Jamming",
    "PowerControl",
    "RateResult",
    "solve_as_agent",
]
