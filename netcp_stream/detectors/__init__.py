"""From samples to the tick statistics that the window and the batch fit run on."""

from netcp_stream.detectors.batch import TickBlock
from netcp_stream.detectors.conditioner import Conditioner
from netcp_stream.detectors.evidence import Onset

__all__ = ["Conditioner", "Onset", "TickBlock"]
