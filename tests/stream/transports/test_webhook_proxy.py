"""A webhook behind the proxy that the environment names."""

import asyncio
from base64 import b64encode

import pytest

from netcp_stream.transports.webhook.receiver import Answer, Receiver, proxy_for
from netcp_stream.transports.webhook.settings import WebhookSettings


@pytest.mark.parametrize(
    ("url", "proxy"),
    [
        ("https://hooks.invalid/a", "http://proxy.invalid:3128"),
        ("https://pager.plant.invalid:9093", None),
        ("https://localhost:9093", None),
        ("http://hooks.invalid/a", None),
    ],
)
def test_only_https_to_other_machines_goes_by_proxy(monkeypatch, url, proxy):
    monkeypatch.setenv("https_proxy", "proxy.invalid:3128")
    monkeypatch.setenv("http_proxy", "proxy.invalid:3128")
    monkeypatch.setenv("no_proxy", "other.invalid, .plant.invalid")
    assert proxy_for(url) == proxy


def test_the_proxy_is_asked_for_a_tunnel_and_its_refusal_is_no_verdict_on_the_alert(monkeypatch):
    heard = []

    async def refuse(reader, writer):
        heard.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")
        writer.close()

    async def post():
        async with await asyncio.start_server(refuse, "127.0.0.1", 0) as proxy:
            port = proxy.sockets[0].getsockname()[1]
            monkeypatch.setenv("https_proxy", f"http://user:word@127.0.0.1:{port}")
            monkeypatch.setenv("no_proxy", "")
            settings = WebhookSettings(url="https://hooks.invalid/s3cret", token="s3cret")
            assert proxy_for("https://hooks.invalid")  # Or the post would leave this machine.
            async with Receiver(settings) as receiver:
                return await receiver.post({})

    assert asyncio.run(post()) == Answer("the proxy answered HTTP 403")
    (request,) = heard
    assert request.startswith(b"CONNECT hooks.invalid:443 ")
    assert b64encode(b"user:word") in request and b"s3cret" not in request
