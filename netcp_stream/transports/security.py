"""The `[mqtt]` and `[zeromq]` settings, which the daemon and its clients read alike."""

import ssl
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import Field, SecretStr

from netcp_core.errors import InputError
from netcp_stream.files.settings import Section, from_environment, read_secret, validate
from netcp_stream.transports.endpoint import Endpoint


class Login(NamedTuple):
    username: str | None
    password: SecretStr | None
    tls: ssl.SSLContext | None

    def reveal_password(self) -> str | None:
        return None if self.password is None else self.password.get_secret_value()


class MqttSettings(Section):
    """For every mqtt:// and mqtts:// URL."""

    username: str | None = Field(default=None, description="User name on the broker.")
    password: SecretStr | None = Field(default=None, description="That user's password.")
    password_file: Path | None = Field(default=None, description="File that holds the password.")
    ca_file: Path | None = Field(
        default=None, description="Certificates to trust, in PEM. Unset: the system's."
    )
    cert_file: Path | None = Field(default=None, description="Client certificate, in PEM.")
    key_file: Path | None = Field(default=None, description="Its key, with no passphrase.")
    protocol: Literal["auto", "5", "3.1.1"] = Field(
        default="auto", description="MQTT version: 5, 3.1.1, or auto to try 5 first."
    )
    keepalive_seconds: int = Field(
        default=30, ge=1, le=65535, description="Silence after which a connection is probed."
    )
    session_seconds: int = Field(
        default=3600,
        ge=0,
        lt=2**32,
        description="How long an MQTT 5 broker keeps packets for a daemon that is away.",
    )
    max_backoff_seconds: float = Field(
        default=5.0, gt=0, description="Longest wait between attempts to connect."
    )

    def login(self, endpoint: Endpoint) -> Login:
        """Reads the files, so that a wrong path is an error now and not at each reconnect."""
        username = endpoint.username or self.username
        password = endpoint.password or read_secret(
            self.password, self.password_file, "MQTT password"
        )
        if password and not username:
            raise InputError("an MQTT password needs mqtt.username (NETCP_MQTT__USERNAME)")
        if password and endpoint.scheme == "mqtt" and (self.ca_file or self.cert_file):
            raise InputError(
                f"{endpoint} is not encrypted, though a certificate is set, so the password "
                "would go in clear: use mqtts://"
            )
        tls = self._tls_context() if endpoint.scheme == "mqtts" else None
        return Login(username, SecretStr(password) if password else None, tls)

    def _tls_context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(f"cannot use mqtt.ca_file {self.ca_file}: {error.strerror}") from None
        if self.ca_file:
            # From 3.13, Python also rejects an authority that has no keyUsage extension, as those
            # made by mosquitto's manual do. The chain, the dates and the host are still checked.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if self.key_file and not self.cert_file:
            raise InputError("mqtt.key_file needs mqtt.cert_file")
        if self.cert_file:
            try:
                # Without a password given, OpenSSL would stop and ask for one on the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise InputError(
                    f"cannot use mqtt.cert_file {self.cert_file} and its key: {error.strerror}"
                ) from None
        return context


class ZeromqSettings(Section):
    """CURVE encryption for every tcp:// and ipc:// URL. `netcp keys` makes the files."""

    secret_key_file: Path | None = Field(
        default=None, description="This side's NAME.key_secret. Setting it turns CURVE on."
    )
    allowed_keys: tuple[Path, ...] = Field(
        default=(), description="Daemon: the NAME.key of each client let in, or folders of them."
    )
    server_key_file: Path | None = Field(
        default=None, description="Clients: the daemon's NAME.key. A forwarder: its hub's."
    )


def mqtt_from_environment() -> MqttSettings:
    return validate(MqttSettings, from_environment(MqttSettings, "NETCP_MQTT__"), "NETCP_MQTT__*")


def zeromq_from_environment() -> ZeromqSettings:
    values = from_environment(ZeromqSettings, "NETCP_ZEROMQ__")
    return validate(ZeromqSettings, values, "NETCP_ZEROMQ__*")
