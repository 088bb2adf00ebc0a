"""The `[webhook]` table of the config."""

from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import Field, SecretStr

from netcp_stream.files.settings import Section
from netcp_stream.message import AlertKind


class WebhookSettings(Section):
    """POST alerts to a program, Alertmanager or Slack. The URL counts as a secret."""

    url: SecretStr | None = Field(default=None, description="Where to post. Unset: no webhook.")
    url_file: Path | None = Field(default=None, description="File that holds the URL.")
    token: SecretStr | None = Field(default=None, description="Sent as a bearer token.")
    token_file: Path | None = Field(default=None, description="File that holds the token.")
    format: Literal["json", "alertmanager", "slack"] = Field(
        default="json", description="json, alertmanager or slack."
    )
    kinds: tuple[AlertKind, ...] | None = Field(
        default=None,
        description="The kinds of alert to post. Unset: all as json, or else incident and health.",
    )
    fault_seconds: float = Field(
        default=120.0,
        ge=0,
        description="How long a sensor's fault must last before Alertmanager or Slack is told.",
    )
    replicas: tuple[Annotated[str, Field(pattern=r"^https?://[^@\s]+$")], ...] = Field(
        default=(),
        description="The HTTP addresses of other daemons that page Alertmanager for this input.",
    )
    timeout_seconds: float = Field(default=10.0, gt=0, description="For one attempt.")
    max_backoff_seconds: float = Field(
        default=60.0, gt=0, description="Longest wait between attempts, unless more is asked for."
    )

    @property
    def enabled(self) -> bool:
        return self.url is not None or self.url_file is not None

    @property
    def posted_kinds(self) -> tuple[str, ...]:
        if self.kinds is not None:
            return self.kinds
        return get_args(AlertKind) if self.format == "json" else ("incident", "health")
