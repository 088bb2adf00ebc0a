from .client import Sender as Sender
from .client import subscribe as subscribe
from .engine import Engine as Engine
from .engine import EngineSettings as EngineSettings
from .message import Message as Message
from .onset import Clock as Clock
from .onset import Onset as Onset
from .packet import Packet as Packet
