"""A SeedLink 3 or 4 server with one buffer, which can refuse whatever the protocol lets it."""

import io
import json
import re
import socket
import struct
import threading
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache
from types import SimpleNamespace

import numpy as np
import obspy

ERROR_CODES = (
    "UNSUPPORTED",
    "UNEXPECTED",
    "UNAUTHORIZED",
    "LIMIT",
    "ARGUMENTS",
    "AUTH",
    "INTERNAL",
)


@cache
def header_of(record):
    """By ObsPy, which shares nothing with the client."""
    return obspy.read(io.BytesIO(record), "MSEED", headonly=True)[0].stats


class SeedLinkServer:
    """Record k has the sequence number `first_number` + k. Add to `records` at any time.

    `live_from`: the index at which "now" begins, for a client that names no place in the buffer.
    `cuts`: connection n is cut after `cuts[n]` bytes of records.
    `refusals`: a command that matches one of these expressions gets its error code. Refused, HELLO
    hangs up as a full server does, END gives the error in place of data, and INFO an error packet.
    `stations`: if given, any other is refused. Otherwise all names are accepted.
    `mute`: set it, and the server neither sends nor hangs up, like a broken line.
    """

    def __init__(self, records, version=3, cuts=(), *, capabilities=("TIME",), **behaviour):
        self.records, self.version, self.capabilities = list(records), version, capabilities
        self.first_number, self.live_from, self.refusals = 100, 0, {}
        self.stations = self.max_stations = None
        self.mute = False
        vars(self).update(behaviour)
        self.commands = []
        self._cuts = list(cuts)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._closed = threading.Event()
        self.url = f"seedlink://127.0.0.1:{self._listener.getsockname()[1]}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *exception):
        self._closed.set()
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection):
        requests, pending, sent, room = [], "", None, None
        connection.settimeout(0.02)
        with connection, suppress(OSError):
            while not self._closed.is_set():
                with suppress(TimeoutError):
                    if not (chunk := connection.recv(4096)):
                        return
                    *lines, pending = re.split(r"[\r\n]", pending + chunk.decode())
                    for command in filter(None, lines):
                        self.commands.append(command)
                        answer = self._answer(command, requests)
                        connection.sendall(b"" if self.mute else answer)
                        if command == "END" and not answer:
                            sent, room = 0, self._cuts.pop(0) if self._cuts else None
                if sent is not None and not self.mute:
                    sent, frames = self._frames(sent, requests)
                    connection.sendall(frames[:room])
                    if room is not None:
                        return

    def _answer(self, command, requests):
        verb, *arguments = command.split()
        code = next((c for text, c in self.refusals.items() if re.match(text, command)), None)
        if verb == "HELLO":
            if code:
                raise ConnectionAbortedError
            offers = ["SLPROTO:3.1", "CAP", *["SLPROTO:4.0"] * (self.version == 4)]
            greeting = f"SeedLink v{self.version}.1 (mock) :: "
            return f"{greeting}{' '.join([*offers, *self.capabilities])}\r\nTests\r\n".encode()
        if verb == "INFO":
            return self._info(code)
        if code := code or self._obey(verb, arguments, requests):
            return b"ERROR\r\n" if self.version == 3 else f"ERROR {code} refused\r\n".encode()
        return b"" if verb == "END" else b"OK\r\n"

    def _obey(self, verb, arguments, requests):
        """Returns an error code, if the protocol calls for one."""
        if verb == "STATION":
            name = "_".join(reversed(arguments))
            if self.stations is not None and not any(fnmatchcase(s, name) for s in self.stations):
                return "ARGUMENTS"
            if len(requests) == self.max_stations:
                return "LIMIT"
            requests.append(
                SimpleNamespace(name=name, channels=[], first=self.live_from, since=None)
            )
        elif verb in ("SELECT", "DATA", "TIME") and not requests:
            return "UNEXPECTED"
        elif verb == "SELECT":
            requests[-1].channels.append(arguments[0].replace("_", "")[-3:])
        elif verb == "DATA":
            return self._place(requests[-1], *arguments)
        elif verb == "TIME" and self.version == 3:
            return self._place(requests[-1], "ALL", *arguments)
        elif verb not in ("SLPROTO", "USERAGENT", "CAPABILITIES", "END"):
            return "UNSUPPORTED"
        return None

    def _place(self, request, number=None, time=None):
        if number == "ALL":
            if "TIME" not in self.capabilities:
                return "UNSUPPORTED"
            request.first, request.since = 0, obspy.UTCDateTime(*map(int, re.findall(r"\d+", time)))
        elif number:
            is_pattern = re.search(r"[*?]", request.name)
            if is_pattern and self.version == 4 and "SEQWILDCARD" not in self.capabilities:
                return "ARGUMENTS"
            index = int(number, 16 if self.version == 3 else 10) - self.first_number
            if 0 <= index <= len(self.records):  # Any other number is taken to mean now.
                request.first = index
        return None

    def _frames(self, start, requests):
        records, frames = self.records[start:], b""
        for k, record in enumerate(records, start):
            station = f"{record[18:20].decode().strip()}_{record[8:13].decode().strip()}"
            request = next((r for r in requests if fnmatchcase(station, r.name)), None)
            if not request or k < request.first:
                continue
            if request.since and header_of(record).endtime < request.since:
                continue
            if any(fnmatchcase(record[15:18].decode(), each) for each in request.channels or "*"):
                frames += self._frame(b"2D", self.first_number + k, station, record)
        return start + len(records), frames

    def _frame(self, kind, number, station, payload):
        if self.version == 3:
            return b"SL%06X" % number + payload
        sizes = struct.pack("<IQB", len(payload), number, len(station))
        return b"SE" + kind + sizes + station.encode() + payload

    def _info(self, code):
        if self.version == 4:
            body = {"error": {"code": code, "message": "refused"}} if code else {"software": "mock"}
            return self._frame(b"JE" if code else b"JI", 0, "", json.dumps(body).encode())
        text, file = np.frombuffer(b"<seedlink/>", "S1"), io.BytesIO()
        trace = obspy.Trace(text, {"channel": "ERR" if code else "INF"})
        trace.write(file, "MSEED", reclen=512, encoding="ASCII")
        return b"SLINFO  " + file.getvalue()
