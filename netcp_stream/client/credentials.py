"""A client takes its passwords and keys from the same environment variables as the daemon."""

from netcp_stream.files.settings import from_environment, validate
from netcp_stream.transports.security import MqttSettings, ZeromqSettings


def mqtt_from_environment() -> MqttSettings:
    return validate(MqttSettings, from_environment(MqttSettings, "NETCP_MQTT__"), "NETCP_MQTT__*")


def zeromq_from_environment() -> ZeromqSettings:
    values = from_environment(ZeromqSettings, "NETCP_ZEROMQ__")
    return validate(ZeromqSettings, values, "NETCP_ZEROMQ__*")
