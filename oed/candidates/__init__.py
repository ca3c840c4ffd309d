"""What is known of the candidate sensors apart from the physics, and readings that were taken."""

from oed.candidates.noise import Noise, NoiseCorrelation
from oed.candidates.readings import Readings
from oed.candidates.schedule import Schedule
from oed.candidates.sensors import Candidates, Instrument

__all__ = ["Candidates", "Instrument", "Noise", "NoiseCorrelation", "Readings", "Schedule"]
