"""An edge node whose payloads are written by Eclipse Tahu, Sparkplug's reference library."""

from tahutils.tahu import sparkplug_b as tahu
from tahutils.tahu.sparkplug_b_pb2 import Payload

from tests.support.readings import EPOCH

Type = tahu.MetricDataType


class Node:
    """`plant/edge`, with the device `pump`. Each method gives (second, payload, topic)."""

    def __init__(self, types):
        self.types = types
        self.aliases = {name: alias for alias, name in enumerate(types)}
        self.session = self.seq = -1

    def payload(self, second):
        self.seq = (self.seq + 1) % 256
        return Payload(timestamp=round(1000 * (EPOCH + second)), seq=self.seq)

    def births(self, second, values):
        self.session, self.seq = self.session + 1, -1
        node, device = self.payload(second), self.payload(second)
        tahu.addMetric(node, "bdSeq", None, Type.Int64, self.session, node.timestamp)
        tahu.addMetric(node, "Node Control/Rebirth", None, Type.Boolean, False, node.timestamp)
        for name, value in values.items():
            tahu.addMetric(
                device, name, self.aliases[name], self.types[name], value, node.timestamp
            )
        return [message(second, node, "NBIRTH"), message(second, device, "DBIRTH")]

    def add(self, payload, second, values, historical=False):
        """By alias and with no type, as the specification asks."""
        for name, value in values.items():
            at = round(1000 * (EPOCH + second))
            tahu.addMetric(payload, None, self.aliases[name], self.types[name], value, at)
            payload.metrics[-1].ClearField("datatype")
            payload.metrics[-1].is_historical = historical
        return payload

    def data(self, second, values):
        return message(second, self.add(self.payload(second), second, values), "DDATA")

    def device_death(self, second):
        return message(second, self.payload(second), "DDEATH")

    def death(self, second, session=None):
        payload = Payload()
        tahu.addMetric(
            payload, "bdSeq", None, Type.Int64, self.session if session is None else session
        )
        return message(second, payload, "NDEATH")


def message(second, payload, kind):
    topic = f"spBv1.0/plant/{kind}/edge" + "/pump" * kind.startswith("D")
    return second, payload.SerializeToString(), topic
