"""The daemon's settings. Flags override the environment, which overrides the TOML file."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, PositiveFloat, SecretStr, field_validator, model_validator

from netcp_core.errors import InputError
from netcp_stream.files.settings import Section, from_environment, read_secret, section_of, validate
from netcp_stream.files.text import read_small_file
from netcp_stream.refresh import RecordSettings, RefreshSettings
from netcp_stream.transports.endpoint import (
    DEFAULT_HTTP,
    DEFAULT_INGEST,
    DEFAULT_PUBLISH,
    parse_address,
)
from netcp_stream.transports.security import MqttSettings, ZeromqSettings
from netcp_stream.transports.webhook import WebhookSettings
from netcp_stream.wire import Limits, SensorSettings
from netcp_stream.wire.topics import DEFAULT_NETWORK

Name = Annotated[str, Field(min_length=1, max_length=100)]


class EngineSection(Section):
    """What is detected, and on which channels. SIGHUP reloads these."""

    preset: Literal["seismic", "eeg", "process", "raw"] | None = Field(
        default=None,
        description="seismic, eeg, process or raw. Unset: the graph's, or chosen from the data.",
    )
    detector: str | None = Field(
        default=None,
        description="power, rhythm, level, raw or an installed plug-in. Unset: the preset's.",
    )
    detector_settings: dict[str, Any] = Field(
        default={}, description="The detector's own settings, as { name = value }."
    )
    sensitivity: float | None = Field(
        default=None, gt=0, description="Multiplies the odds of a change. Unset: the preset's."
    )
    channel_sensitivity: dict[str, PositiveFloat] = Field(
        default={}, description='Multiplies them again, by glob, as { "Vib*" = 0.1 }.'
    )
    min_duration: float | None = Field(
        default=None, ge=0, description="Seconds that a change must last. Unset: the preset's."
    )
    incident_every: float | None = Field(
        default=None,
        ge=1,
        lt=1e11,
        description="Seconds between incidents in ordinary running. Unset: 8 hours, or 190 ticks.",
    )
    channels: tuple[str, ...] = Field(default=(), description="Globs to watch. Empty: all.")
    exclude: tuple[str, ...] = Field(default=(), description="Globs to leave out.")
    rename: dict[str, str] = Field(
        default={}, description='Other names for channels, as { "plant/line/*" = "*" }.'
    )
    stations: Path | None = Field(default=None, description="CSV of station positions.")
    velocity: Path | None = Field(default=None, description="Table of layers. Unset: learned.")
    thresholds: Path | None = Field(default=None, description="Table of high and low thresholds.")
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of the sampler.")
    max_channels: int = Field(default=10_000, ge=1, description="Further channels are refused.")
    retire_after: float = Field(
        default=86_400.0,
        gt=0,
        lt=1e9,
        description="Seconds of silence, while others go on, after which a channel is forgotten.",
    )


class HttpSection(Section):
    """The page, metrics, health and the alert journal."""

    bind: str = Field(default=DEFAULT_HTTP, description="HOST:PORT to listen on.")
    public_url: str | None = Field(
        default=None,
        pattern=r"^https?://[^@\s]+$",
        description="Where subscribers reach this server to fetch missed alerts. Unset: `bind`.",
    )
    token: SecretStr | None = Field(
        default=None, description="Bearer token for POST requests, which are off without one."
    )
    token_file: Path | None = Field(default=None, description="File that holds the token.")
    max_labelled_channels: int = Field(
        default=2500, ge=0, description="Most channels that get their own series in /metrics."
    )
    max_connections: int = Field(
        default=200, ge=1, description="With this many open, a new one closes the one idle longest."
    )
    idle_seconds: float = Field(
        default=30.0, gt=0, description="A connection that is not used for this long is closed."
    )

    @field_validator("bind")
    @classmethod
    def _is_address(cls, text: str) -> str:
        parse_address(text)
        return text

    def read_token(self) -> str | None:
        return read_secret(self.token, self.token_file, "HTTP token")


class QueueSection(Section):
    """Packets that wait for the engine."""

    max_megabytes: float = Field(
        default=64.0, gt=0, description="Packets that find this much waiting are dropped."
    )
    silence_seconds: float = Field(
        default=60.0,
        gt=0,
        description="With no sample for this long and 3 ticks, the status says so.",
    )
    drain_seconds: float = Field(
        default=20.0, ge=0, description="How long a clean stop works on what is still waiting."
    )


class JournalSection(Section):
    """The alerts behind /alerts."""

    max_megabytes: float = Field(
        default=1024.0, ge=0.1, description="Past this size the oldest alerts are deleted."
    )


class CheckpointSection(Section):
    """The engine's saved state, which lets a restart detect at once."""

    enabled: bool = Field(default=True, description="Whether to save and to restore it.")
    interval_seconds: float = Field(
        default=10.0, gt=0, description="Between saves; longer if saving would take 5% of the time."
    )


class WatchdogSection(Section):
    """For a supervisor, such as Docker, that restarts only a daemon that has exited."""

    exit_seconds: float | None = Field(
        default=None,
        ge=3,
        le=10**6,
        description="Exit with status 1 when the engine has been stuck this long. Unset: never.",
    )


class Config(Section):
    network: Name = Field(default=DEFAULT_NETWORK, description="Topics lie under netcp/NETWORK/.")
    source: Name = Field(
        default="main", description="This daemon's name, unique among those of its network."
    )
    ingest: tuple[str, ...] = Field(
        default=(DEFAULT_INGEST,),
        min_length=1,
        repr=False,
        description="Where packets come from: tcp, ipc, mqtt, mqtts, udp, seedlink or lsl URLs.",
    )
    publish: tuple[str, ...] = Field(
        default=(DEFAULT_PUBLISH,),
        repr=False,
        description="Where alerts and probabilities go: tcp, ipc, mqtt or mqtts URLs.",
    )
    forward: str | None = Field(
        default=None,
        repr=False,
        description="A hub's ingest URL, to which picks go in place of any alerts. Unset: no hub.",
    )
    only_forwarders: bool = Field(
        default=False, description="For a hub: ask its brokers for picks, and not for samples."
    )
    workers: int = Field(
        default=0, ge=0, le=64, description="Processes that run the detectors. 0: the daemon does."
    )
    state: Path = Field(
        default=Path("netcp-state"),
        description="Folder for the journal, the checkpoint and the record. One daemon each.",
    )
    graph: Path | None = Field(
        default=None, description="Graph file, reloaded when it changes. Unset: STATE/graph.json."
    )
    engine: EngineSection = EngineSection()
    http: HttpSection = HttpSection()
    mqtt: MqttSettings = MqttSettings()
    zeromq: ZeromqSettings = ZeromqSettings()
    webhook: WebhookSettings = WebhookSettings()
    sensors: SensorSettings = SensorSettings()
    limits: Limits = Limits()
    queue: QueueSection = QueueSection()
    journal: JournalSection = JournalSection()
    checkpoint: CheckpointSection = CheckpointSection()
    watchdog: WatchdogSection = WatchdogSection()
    record: RecordSettings = RecordSettings()
    refresh: RefreshSettings = RefreshSettings()

    @field_validator("ingest", "publish", mode="before")
    @classmethod
    def _one_or_many(cls, urls: Any) -> Any:
        return [urls] if isinstance(urls, str) else urls

    @field_validator("ingest", "publish")
    @classmethod
    def _each_once(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(urls)) < len(urls):
            raise ValueError("a URL is listed twice")
        return urls

    @model_validator(mode="after")
    def _forwarder_only_detects(self) -> Self:
        for_the_hub = {
            "publish": self.publish not in ((), (DEFAULT_PUBLISH,)),
            "webhook": self.webhook.enabled,
            "graph": self.graph,
            "engine.thresholds": self.engine.thresholds,
        }
        if self.forward and (given := [key for key, value in for_the_hub.items() if value]):
            raise ValueError(f"a forwarder raises no alerts: give {' and '.join(given)} to its hub")
        if self.forward and self.workers:
            raise ValueError("a forwarder cannot have workers: run several forwarders instead")
        return self


def load_config(
    path: Path | None = None,
    flags: Mapping[str, Any] | None = None,
    environment: Mapping[str, str] = os.environ,
) -> Config:
    """`flags` is nested like the file; None or an empty list in it means not given."""
    values = _read_toml(path) if path else {}
    if path:
        _anchor_paths(values, Config, path.parent)
        validate(Config, values, str(path))
    values = _merge(values, from_environment(Config, environment=environment))
    validate(Config, values, "the NETCP_* environment variables")
    return validate(Config, _merge(values, _given(flags or {})), "the command line")


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_small_file(path, "config file")
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _anchor_paths(values: dict[str, Any], model: type[BaseModel], folder: Path) -> None:
    """Make the file's relative paths relative to the file, wherever the daemon is started."""

    def anchored(item: Any) -> Any:
        return folder / os.path.expanduser(item) if isinstance(item, str) else item  # noqa: PTH111

    for key in values.keys() & model.model_fields.keys():
        value, kind = values[key], model.model_fields[key].annotation
        if (section := section_of(model, key)) and isinstance(value, dict):
            _anchor_paths(value, section, folder)
        elif kind in (Path, Path | None, tuple[Path, ...]):
            values[key] = list(map(anchored, value)) if isinstance(value, list) else anchored(value)


def _given(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _given(value) if isinstance(value, Mapping) else value
        for key, value in flags.items()
        if value not in (None, [], ())
    }


def _merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in overrides.items():
        below = merged.get(key)
        both_tables = isinstance(value, dict) and isinstance(below, dict)
        merged[key] = _merge(below, value) if both_tables else value  # type: ignore[arg-type]
        # A secret and its file are one setting, so overriding either overrides both.
        twin = key.removesuffix("_file") if key.endswith("_file") else f"{key}_file"
        if twin not in overrides:
            merged.pop(twin, None)
    return merged
