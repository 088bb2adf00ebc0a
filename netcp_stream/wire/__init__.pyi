from . import topics as topics
from .codec import encode as encode
from .decoder import Decoder as Decoder
from .errors import REASONS as REASONS
from .errors import PacketError as PacketError
from .limits import Limits as Limits
from .readings.settings import SensorSettings as SensorSettings
