"""`netcp serve --workers N`: forwarders in child processes, with the daemon as their hub.

The daemon still receives, decodes and records everything, and saves every checkpoint. So a worker
has no socket and no file, only a pipe on which packets go one way and digests the other.
"""
