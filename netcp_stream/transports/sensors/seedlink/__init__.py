"""`seedlink://HOST[:PORT]?select=NET_STA[:SELECTORS],...`: miniSEED from a SeedLink 3 or 4 server.

`source` keeps a connection up, `client` speaks to the server, and `positions` knows the place.
"""

from netcp_stream.transports.sensors.seedlink.source import SeedLinkSource

__all__ = ["SeedLinkSource"]
