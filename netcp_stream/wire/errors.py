"""The wire's name for refusals, which it shares with the engine."""

from netcp_stream.refusal import REASONS, PacketError

__all__ = ["REASONS", "PacketError"]
