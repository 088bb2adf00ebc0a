"""MQTT in and out, each on its own connection, which is rebuilt for as long as it takes."""

from netcp_stream.transports.mqtt.claim import Claim
from netcp_stream.transports.mqtt.input import MqttInput
from netcp_stream.transports.mqtt.output import MqttOutput

__all__ = ["Claim", "MqttInput", "MqttOutput"]
