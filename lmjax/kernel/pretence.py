"""The one seam by which tests make a CPU take the plans of another back end.

`running.simulation.simulating` sets it, and nothing else should.
"""

from typing import Literal

Platform = Literal["xla", "cuda"]

platform: Platform | None = None
