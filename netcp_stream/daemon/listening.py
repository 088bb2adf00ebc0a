"""`netcp inspect URL`: listens on one input for a while, beside any daemon that is running."""

import asyncio
import secrets
import time
from collections.abc import Sequence
from typing import Any

from netcp_core.errors import InputError
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.daemon.config import Config
from netcp_stream.daemon.survey import Survey
from netcp_stream.message import parse_time
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.presets.choice import settled_preset
from netcp_stream.transports import sensors
from netcp_stream.transports.base import Link
from netcp_stream.transports.curve import Gatekeeper
from netcp_stream.transports.endpoint import parse_endpoint
from netcp_stream.transports.mqtt import MqttInput
from netcp_stream.transports.mqtt.filters import unshared
from netcp_stream.transports.sensors.link import SensorInput
from netcp_stream.transports.zeromq import Hub, ZeromqInput
from netcp_stream.wire import Decoder
from netcp_stream.wire.topics import filter_for

_CONNECT_SECONDS = 10.0
_WRONG_CLOCK_SECONDS = 120


def listen(url: str, config: Config, seconds: float) -> dict[str, Any]:
    """What a daemon with this config would see in `seconds`. It sends nothing and keeps nothing.

    On a broker, with no topics in the config, it listens to every topic.
    """
    survey = Survey(Decoder(config.limits, config.sensors))
    # Windows' default loop cannot watch the sockets of ZeroMQ and MQTT.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        link = runner.run(_listen(url, config, survey, seconds))
    summary = {"url": link.url, "seconds": seconds, **survey.summary()}
    selected = ChannelFilter(config.engine.channels, config.engine.exclude)
    for channel in summary["channels"]:
        if not selected(channel["name"]):
            summary["left_out"][channel["name"]] = "is not among the selected channels"
    summary["channels"] = [each for each in summary["channels"] if selected(each["name"])]
    notes = _notes_on_input(link, config, survey) + _notes_on_channels(summary["channels"], config)
    return summary | {"notes": notes}


async def _listen(url: str, config: Config, survey: Survey, seconds: float) -> Link:
    hub = Hub(Gatekeeper.from_settings(config.zeromq))
    try:
        link = _link(url, config, hub, survey)
        hub.start()
        await _open(link)
        task = asyncio.create_task(link.run())
        try:
            await _until_connected(link, task)
            deadline = time.monotonic() + seconds
            while (left := deadline - time.monotonic()) > 0:
                await asyncio.sleep(min(left, 1))
                survey.poll()
            survey.problems = [link.problem] if link.problem else []
        finally:
            task.cancel()
            await asyncio.wait([task])
    finally:
        hub.close()
    survey.poll(last=True)
    return link


def _link(url: str, config: Config, hub: Hub, survey: Survey) -> Link:
    if url.partition("://")[0] in sensors.SCHEMES:
        return SensorInput(sensors.open_source(url), survey)
    endpoint = parse_endpoint(url)
    if not endpoint.is_mqtt:
        return ZeromqInput(hub, endpoint, survey, config.limits.max_packet_bytes)
    # An id of its own evicts no daemon, and outside a shared subscription it takes no one's turn.
    identifier = f"netcp-look-{secrets.token_hex(4)}"
    wanted = [filter_for(config.network, "data/#"), *map(unshared, config.sensors.topics or ["#"])]
    return MqttInput(endpoint, config.mqtt, identifier, wanted, survey, persistent=False)


async def _open(link: Link) -> None:
    try:
        await link.open()
    except InputError as error:
        if "in use" not in str(error):
            raise
        raise InputError(
            f"{error}. If a daemon listens there, its log and /metrics give its refusals"
        ) from None


async def _until_connected(link: Link, task: "asyncio.Task[None]") -> None:
    deadline = time.monotonic() + _CONNECT_SECONDS
    while not link.connected:
        if task.done():
            task.result()
        if (link.refusals and link.failures) or link.failures >= 3 or time.monotonic() > deadline:
            raise InputError(f"cannot connect to {link.url}")
        await asyncio.sleep(0.02)


def _notes_on_input(link: Link, config: Config, survey: Survey) -> list[str]:
    notes = list(survey.problems)
    if not survey.payloads:
        notes.append("nothing arrived; a slow sensor may need more --seconds")
    if retained := link.left_out["retained"]:
        notes.append(f"the broker holds {retained} retained messages, which a daemon leaves out")
    if survey.roots and not config.sensors.topics:
        listed = ", ".join(f'"{root}/#"' for root in sorted(survey.roots))
        notes.append(f"a daemon reads these only with topics = [{listed}] under [sensors]")
    return notes


def _notes_on_channels(channels: Sequence[dict[str, Any]], config: Config) -> list[str]:
    notes = []
    rates = {each["name"]: each["rate"] for each in channels if each["rate"]}
    if rates and not config.engine.preset:
        preset = settled_preset(rates, rates.values()) or "chosen from the first samples"
        notes.append(f"without a graph, the preset would be {preset}")
    if any(not each["rate"] and each["kind"] != "onsets" for each in channels):
        notes.append("a channel with no rate waits for its fifth reading, or for its first change")
    ages = {
        each["name"]: time.time() - parse_time(each["end"]) / NS_PER_SECOND for each in channels
    }
    if wrong := [name for name, age in ages.items() if abs(age) > _WRONG_CLOCK_SECONDS]:
        hours = -ages[wrong[0]] / 3600
        notes.append(
            f"the times of {len(wrong)} of the channels are far from this computer's: "
            f"{wrong[0]!r} is at {hours:+,.2f} hours"
        )
    return notes
