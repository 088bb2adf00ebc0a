"""Alerts by HTTP POST: to a program as JSON, or to people through Alertmanager or Slack.

`output` takes alerts from the journal into the `outbox`. A format says when each is due and what
to post, and `receiver` makes the request.
"""

from netcp_stream.transports.webhook.formats import Publisher
from netcp_stream.transports.webhook.output import WebhookOutput
from netcp_stream.transports.webhook.settings import WebhookSettings

__all__ = ["Publisher", "WebhookOutput", "WebhookSettings"]
