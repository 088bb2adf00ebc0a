"""Compressed payloads, which may grow no larger than any other."""

import zlib

from netcp_stream.refusal import PacketError

GZIP = b"\x1f\x8b"

_GZIP_OR_ZLIB, _BARE_DEFLATE = 32 + zlib.MAX_WBITS, -zlib.MAX_WBITS


def inflate(body: bytes, most_bytes: int) -> bytes:
    """From GZIP or DEFLATE. It stops at the limit, so a small bomb costs little."""
    for wrapping in (_GZIP_OR_ZLIB, _BARE_DEFLATE):
        stream = zlib.decompressobj(wrapping)
        try:
            inflated = stream.decompress(body, most_bytes + 1)
        except zlib.error:
            continue
        if len(inflated) > most_bytes:
            raise PacketError("too_large", f"it inflates past the limit of {most_bytes} bytes")
        if stream.eof and not stream.unused_data:
            return inflated
    raise PacketError("malformed", "a compressed payload is not one whole GZIP or DEFLATE stream")
