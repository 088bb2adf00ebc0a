"""Where a daemon listens unless told otherwise, so that the commands find it with no flags."""

INGEST = "tcp://127.0.0.1:7550"
PUBLISH = "tcp://127.0.0.1:7551"
HTTP = "127.0.0.1:7552"
