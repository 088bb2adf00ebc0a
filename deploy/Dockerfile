# From the root of the repository: docker build -f deploy/Dockerfile -t netcp .
FROM python:3.11-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY netcp_core /source/netcp_core
COPY netcp_stream /source/netcp_stream
COPY replay_tools /source/replay_tools
COPY netcp_cli /source/netcp_cli
RUN python -m venv /opt/netcp && /opt/netcp/bin/pip install --no-cache-dir "/source[seedlink,sparkplug]"

FROM python:3.11-slim
COPY --from=build /opt/netcp /opt/netcp
RUN useradd --uid 10001 --home-dir /var/lib/netcp --shell /usr/sbin/nologin netcp \
    && install -d -o netcp -g netcp /var/lib/netcp
# Kernels are compiled for the processor that runs them, so they are kept in the volume.
ENV PATH=/opt/netcp/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/netcp/kernels \
    NETCP_STATE=/var/lib/netcp/state \
    NETCP_INGEST=tcp://0.0.0.0:7550 \
    NETCP_PUBLISH=tcp://0.0.0.0:7551 \
    NETCP_HTTP__BIND=0.0.0.0:7552
# Docker only marks a container that fails its health check. It restarts one that exits.
ENV NETCP_WATCHDOG__EXIT_SECONDS=180
USER 10001
WORKDIR /var/lib/netcp
# A new volume starts with these. On another processor, or after an upgrade, run `compile` again.
RUN netcp compile
VOLUME /var/lib/netcp
EXPOSE 7550 7551 7552
HEALTHCHECK --start-period=3m CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:7552/healthz', timeout=10)"]
ENTRYPOINT ["netcp"]
CMD ["serve"]
