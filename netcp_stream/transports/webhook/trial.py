"""A made-up incident, posted as a real one would be, to prove the route to a person."""

import secrets
import time

from netcp_core.errors import InputError
from netcp_stream.message import VERSION, format_time
from netcp_stream.transports.webhook.formats import Notice, Publisher
from netcp_stream.transports.webhook.output import FORMATS
from netcp_stream.transports.webhook.receiver import Receiver
from netcp_stream.transports.webhook.settings import WebhookSettings

_CHANNEL = "netcp-test"


async def send_test_alert(settings: WebhookSettings, publisher: Publisher, severity: str) -> str:
    """Returns the receiver that took it. Raises InputError with the cause if it did not."""
    if not settings.enabled:
        raise InputError("no webhook is set: give a config with webhook.url, or NETCP_WEBHOOK__URL")
    now, alert_id = format_time(time.time_ns()), f"test-{secrets.token_hex(4)}"
    alert = {
        **{"v": VERSION, "kind": "incident", "id": alert_id, "key": alert_id, "revision": 0},
        **{"source": publisher.source, "seq": 1, "journal": alert_id, "test": True},
        **{"channel": _CHANNEL, "time": now, "issued": now, "status": "open"},
        **{"severity": severity, "reasons": ["rare"], "alerts": []},
        **{"suspects": [_CHANNEL], "ranks": [1]},
        "summary": "This is a test of the route from NetCP. Nothing is wrong.",
    }
    form = FORMATS[settings.format](settings, publisher)
    async with Receiver(settings) as receiver:
        answer = await receiver.post(form.body([Notice(alert, _CHANNEL, 0.0)], time.time()))
    if answer.problem:
        raise InputError(f"{receiver.shown} did not take the test alert: {answer.problem}")
    return receiver.shown
