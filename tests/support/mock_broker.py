"""An MQTT 5 broker for the refusals that mosquitto cannot be made to give. It forwards nothing."""

import select
import socketserver
import threading
from contextlib import suppress

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

HANG_UP = -1


class MockBroker(socketserver.ThreadingTCPServer):
    """`limits` go in CONNACK. `judge(topic)` gives a reason code for each publish or filter.

    Like AWS IoT it hangs up on over 8 filters at once, and like HiveMQ on too many in flight.
    """

    daemon_threads = True

    def __init__(self, judge=lambda topic: 0, **limits):
        super().__init__(("127.0.0.1", 0), _Client)
        self.url = f"mqtt://127.0.0.1:{self.server_address[1]}"
        self.judge, self.limits = judge, limits
        self.published, self.filters = [], set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Client(socketserver.StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        self.owed = []
        handlers = {1: self.connect, 3: self.publish, 8: self.subscribe, 10: self.unsubscribe}
        with suppress(OSError, IndexError):
            while True:
                # Acknowledgements wait for a lull, so that all in flight are seen together.
                if self.owed and not select.select([self.connection], [], [], 0.01)[0]:
                    while self.owed:
                        self.send(0x40, self.owed.pop(0))
                first, size, shift = self.read(1)[0], 0, 0
                while (byte := self.read(1)[0]) & 128:
                    size, shift = size + ((byte & 127) << shift), shift + 7
                body = self.read(size + (byte << shift))
                if first >> 4 in handlers:
                    handlers[first >> 4](first, body)

    def read(self, size):
        data = b""
        while len(data) < size:
            data += (more := self.connection.recv(size - len(data)))
            if not more:
                raise ConnectionError
        return data

    def send(self, first, body):
        self.connection.sendall(bytes([first]) + VariableByteIntegers.encode(len(body)) + body)

    def judged(self, topic):
        if (code := self.server.judge(topic)) == HANG_UP:
            raise ConnectionError
        return code

    def connect(self, first, body):
        if body[6] != 5:
            raise ConnectionError
        properties = Properties(PacketTypes.CONNACK)
        for name, value in self.server.limits.items():
            setattr(properties, name, value)
        self.send(0x20, b"\0\0" + properties.pack())

    def publish(self, first, body):
        end = 2 + int.from_bytes(body[:2])
        topic, qos = body[2:end].decode(), first >> 1 & 1
        if qos and len(self.owed) >= self.server.limits.get("ReceiveMaximum", 65535):
            self.send(0xE0, b"\x93\0")
            raise ConnectionError
        if not (code := self.judged(topic)):
            self.server.published.append((topic, body[end + 2 * qos + 1 :]))
        self.owed += [body[end : end + 2] + bytes([code])] * qos

    def subscribe(self, first, body):
        filters, rest = [], body[3:]
        while rest:
            end = 2 + int.from_bytes(rest[:2])
            filters, rest = [*filters, rest[2:end].decode()], rest[end + 1 :]
        if len(filters) > 8:
            raise ConnectionError
        codes = [self.judged(each) or 1 for each in filters]
        self.server.filters.update(f for f, code in zip(filters, codes, strict=True) if code == 1)
        self.send(0x90, body[:2] + b"\0" + bytes(codes))

    def unsubscribe(self, first, body):
        self.send(0xB0, body[:2] + b"\0\0")
