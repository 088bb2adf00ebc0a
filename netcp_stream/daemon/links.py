"""From the config's URLs to the inputs and outputs. Making them binds and connects nothing."""

import logging
from collections import Counter

from netcp_core.errors import InputError
from netcp_stream.daemon.config import Config
from netcp_stream.daemon.inbox import Inbox, InputPort
from netcp_stream.daemon.state.journal import WEBHOOK, Journal, JournalBacklog
from netcp_stream.daemon.status import offline_status
from netcp_stream.digest import KIND
from netcp_stream.transports import sensors
from netcp_stream.transports.base import Link, Outgoing, Output
from netcp_stream.transports.endpoint import Endpoint, is_loopback, parse_address, parse_endpoint
from netcp_stream.transports.forwarding import MqttForward, ZeromqForward
from netcp_stream.transports.mqtt import Claim, MqttInput, MqttOutput
from netcp_stream.transports.sensors.source import SensorInput
from netcp_stream.transports.webhook import Publisher, WebhookOutput
from netcp_stream.transports.zeromq import KeyChecker, SharedContext, ZeromqInput, ZeromqOutput
from netcp_stream.wire.topics import encode_level, filter_for, topic_for

log = logging.getLogger(__name__)


class Links:
    def __init__(self, config: Config, inbox: Inbox) -> None:
        self._config, self._inbox = config, inbox
        self._client_id = f"netcp/{encode_level(config.network)}/{encode_level(config.source)}"
        self.context = SharedContext(KeyChecker.from_settings(config.zeromq))
        self.risks: list[str] = []
        self.backlogs: dict[Output, JournalBacklog] = {}
        self.claims: dict[str, Claim] = {}  # By broker.
        self.inputs = [self._input(url) for url in config.ingest]
        self.forward = self._forward(parse_endpoint(config.forward)) if config.forward else None
        published = () if self.forward else map(parse_endpoint, config.publish)
        self.outputs = [*map(self._output, published), *filter(None, [self.forward])]
        self.webhook = self._webhook() if config.webhook.enabled else None
        self._check_distinct()
        if not is_loopback(parse_address(config.http.bind)[0]):
            self.risks.append(
                f"HTTP on {config.http.bind} is open to the network without authentication: "
                "anyone there can read the page, the alerts and the metrics"
            )

    def _input(self, url: str) -> Link:
        config, scheme = self._config, url.partition("://")[0]
        if scheme in sensors.SCHEMES:
            alone = sum(each.startswith(f"{scheme}://") for each in config.ingest) == 1
            source = sensors.open_source(url, config.state, alone)
            return SensorInput(source, InputPort(self._inbox, scheme))
        endpoint = self._assessed(parse_endpoint(url))
        if endpoint.is_mqtt:
            data = f"data/{KIND}/+" if config.only_forwarders else "data/#"
            filters = [filter_for(config.network, data), *config.sensors.topics]
            port = InputPort(self._inbox, "mqtt")
            link = MqttInput(endpoint, config.mqtt, self._client_id, filters, port, config.state)
            link.may_connect = self._claim(endpoint).granted
            return link
        port = InputPort(self._inbox, "zeromq")
        return ZeromqInput(self.context, endpoint, port, config.limits.max_packet_bytes)

    def _output(self, endpoint: Endpoint) -> Output:
        config = self._config
        if not self._assessed(endpoint).is_mqtt:
            return ZeromqOutput(self.context, endpoint)
        status = offline_status(config.source, "connection lost")
        will = Outgoing(topic_for(config.network, status.levels), status.payload(), retained=True)
        backlog = JournalBacklog()
        output = MqttOutput(endpoint, config.mqtt, self._client_id, will, backlog)
        output.may_connect = self._claim(endpoint).granted
        self.backlogs[output] = backlog
        return output

    def _forward(self, endpoint: Endpoint) -> Output:
        config, backlog = self._config, JournalBacklog()
        output: Output
        if endpoint.is_mqtt:
            client = self._assessed(endpoint), config.mqtt, self._client_id
            output = forward = MqttForward(*client, config.network, config.source, backlog)
            forward.may_connect = self._claim(endpoint).granted
        else:
            output = ZeromqForward(self.context, endpoint, config.zeromq, backlog)
            if not (endpoint.is_local or config.zeromq.server_key_file):
                self.risks.append(f"picks go to {endpoint} in clear: set zeromq.server_key_file")
        self.backlogs[output] = backlog
        return output

    def _claim(self, endpoint: Endpoint) -> Claim:
        claim = Claim(endpoint, self._config.mqtt, self._client_id)
        return self.claims.setdefault(claim.url, claim)

    def _webhook(self) -> WebhookOutput:
        config, backlog = self._config, JournalBacklog()
        publisher = Publisher(config.network, config.source, config.http.public_url)
        webhook = WebhookOutput(config.webhook, publisher, backlog, config.state)
        self.outputs.append(webhook)
        self.backlogs[webhook] = backlog
        if webhook.receiver.exposes_secret:
            self.risks.append(f"the secret for {webhook.url} goes unencrypted: use https://")
        return webhook

    def _assessed(self, endpoint: Endpoint) -> Endpoint:
        mqtt = self._config.mqtt
        if endpoint.scheme == "mqtt" and (mqtt.ca_file or mqtt.cert_file):
            self.risks.append(f"{endpoint} is not encrypted: certificates are only for mqtts://")
        if endpoint.is_local:
            return endpoint
        if endpoint.scheme == "tcp" and not self.context.key_checker:
            self.risks.append(
                f"{endpoint} is open to the network without authentication: "
                "set zeromq.secret_key_file and zeromq.allowed_keys"
            )
        if endpoint.scheme == "mqtt" and (endpoint.password or mqtt.password or mqtt.password_file):
            self.risks.append(f"the password for {endpoint} goes unencrypted: use mqtts://")
        return endpoint

    def _check_distinct(self) -> None:
        """Two sockets cannot share a port, and two sessions on a broker would evict each other."""
        seen = set()
        for link in (*self.inputs, *self.outputs):
            key = (link.url, link.transport == "mqtt" and isinstance(link, Output))
            if key in seen and not link.url.endswith(":0"):
                raise InputError(f"{link.url} is given twice among the ingest and publish URLs")
            seen.add(key)

    async def open(self, journal: Journal) -> None:
        for output, backlog in self.backlogs.items():
            # These keep their places when a wrong address is put right.
            names: dict[Output | None, str] = {self.webhook: WEBHOOK, self.forward: "the hub"}
            backlog.attach(journal, names.get(output, output.url))
        if isinstance(self.forward, MqttForward):
            self.forward.journal = journal.id
        self.context.start()
        for link in (*self.inputs, *self.outputs):
            await link.open()
        for risk in dict.fromkeys(self.risks):
            log.warning("%s", risk)

    def publish(self, batch: list[Outgoing]) -> None:
        for output in self.outputs:
            output.publish(batch)
        if any(message.seq for message in batch):
            for backlog in self.backlogs.values():
                backlog.wake()

    def seedlinks(self) -> list[sensors.SeedLinkSource]:
        sources = (link.source for link in self.inputs if isinstance(link, SensorInput))
        return [source for source in sources if isinstance(source, sensors.SeedLinkSource)]

    def left_out(self) -> Counter[str]:
        """What the inputs received and did not pass on, by reason."""
        total: Counter[str] = Counter()
        for link in self.inputs:
            total.update(link.left_out)
        for source in self.seedlinks():
            total.update(source.left_out)
        return total

    def problems(self) -> list[str]:
        """Not a webhook's, which is no connection and is known to be down only after a post."""
        links = (link for link in (*self.inputs, *self.outputs) if link.transport != "webhook")
        every = (*links, *self.claims.values())
        return sorted({problem for link in every if (problem := link.problem)})

    def hears_brokers(self) -> bool:
        return all(link.is_hearing for link in self.inputs if isinstance(link, MqttInput))

    def request(self, requests: list[Outgoing]) -> None:
        """Send commands to sensors and forwarders, through the brokers that they are heard on."""
        for link in self.inputs:
            if isinstance(link, MqttInput):
                link.request(requests)

    def close(self) -> None:
        self.context.close()
