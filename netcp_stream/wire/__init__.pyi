from . import topics as topics
from .codec import encode as encode
from .decoder import Decoder as Decoder
from .limits import Limits as Limits
from .limits import SensorSettings as SensorSettings
