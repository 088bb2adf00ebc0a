"""Importing this loads what a daemon needs, so that those forked afterwards start at once."""

import netcp_stream.daemon.service  # noqa: F401
from netcp_stream import Engine, EngineSettings

Engine.compile(EngineSettings(positions={"anywhere": (0.0, 0.0)}))
