"""Three forwarders, each in a network namespace of its own, while things fail around them.

Run it inside `unshare --net`, where nothing can reach another host. It prints the hub's alerts.
"""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from netcp_stream import Packet
from netcp_stream.daemon.state.checkpoint import Checkpoints
from replay_tools.synthetic import wave_network
from tests.support.broker import Broker
from tests.support.daemon import Daemon, wait_until

CONFIG = '[checkpoint]\ninterval_seconds = 0.2\n[engine]\npreset = "seismic"\n[mqtt]\n'
CONFIG += "max_backoff_seconds = 0.3\n"
ZEROMQ_PORT, MQTT_PORT = 7550, 1883


def network():
    shape = {"line": 6, "together": True, "first": 15, "interval": 30, "follow": 1}
    return wave_network(6, 90, 50, seed=1, amplitude=(30, 40), **shape)


def ip(words, inside=()):
    subprocess.run([*inside, "ip", *words.split()], check=True)


def host(number, exits):
    """What to put before a command to run it at 10.9.<number>.2, on a link called veth<number>."""
    holder = subprocess.Popen(
        ["unshare", "--net", "sh", "-c", "echo; cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    exits.enter_context(holder).stdout.readline()
    inside = ["nsenter", "--target", str(holder.pid), "--net"]
    ip(f"link add veth{number} type veth peer name eth0 netns {holder.pid}")
    for device, end, where in [(f"veth{number}", 1, ()), ("eth0", 2, inside)]:
        ip(f"address add 10.9.{number}.{end}/24 dev {device}", where)
        ip(f"link set {device} up", where)
    return inside


def forwarder(folder, number, url, exits):
    flags = "--source", f"part-{number}", "--forward", url
    place = {"wrapper": host(number, exits), "host": f"10.9.{number}.2", "publish": False}
    ingest = f"ipc://{folder}/{number}.socket"
    return Daemon(
        folder / f"part-{number}", *flags, config=CONFIG, ingest=ingest, wait=False, **place
    )


def saved_channels(hub):
    snapshot = Checkpoints(hub.state).load()
    frontend = snapshot.engine["parts"].get("frontend") if snapshot else None
    return len(frontend["roster"]["rows"]) if frontend else 0


def main(folder):
    ip("link set lo up")
    packets = list(network().packets(1))
    with ExitStack() as exits:
        broker = Broker(folder, *(f"listener {MQTT_PORT} 10.9.{k}.1" for k in (0, 1)))
        urls = [f"mqtt://10.9.0.1:{MQTT_PORT}", f"mqtt://10.9.1.1:{MQTT_PORT}"]
        urls.append(f"tcp://10.9.2.1:{ZEROMQ_PORT}")
        parts = [forwarder(folder, *each, exits) for each in enumerate(urls)]
        flags = "--ingest", urls[2]
        hub = Daemon(folder / "hub", *flags, config=CONFIG, ingest=broker.url, wait=False)
        for each in (broker, hub, *parts):
            exits.enter_context(each)

        def feed(first, last):
            for k, part in enumerate(parts):
                own = slice(2 * k, 2 * k + 2)
                some = packets[first:last]
                part.feed(
                    [Packet(p.channels[own], p.start_ns, p.rate, p.samples[own]) for p in some]
                )

        def settle(changes):
            wait_until(lambda: all(each.ready() for each in (hub, *parts)), timeout=500)
            wait_until(lambda: not any(part.metric("netcp_alerts_pending") for part in parts))
            wait_until(
                lambda: len({a["id"] for a in hub.alerts() if a["kind"] == "change"}) >= changes
            )

        settle(0)
        feed(0, 10)
        settle(0)
        # A forwarder is cut off from the broker, sees a front, and is killed before it can tell.
        broker.stop()
        feed(10, 35)
        parts[0].kill()
        parts[0].start(wait=False)
        broker.start()
        settle(6)
        # The hub is killed, and the broker then forgets what it had kept for it.
        wait_until(lambda: saved_channels(hub) == 6)
        hub.kill()
        feed(35, 65)
        wait_until(lambda: not any(part.metric("netcp_alerts_pending") for part in parts[:2]))
        broker.stop()
        broker.start()
        hub.start()
        feed(65, 90)
        settle(18)
        lost = hub.metric("netcp_stream_faults_total", reason="digest_lost")
        print(json.dumps({"alerts": hub.alerts(), "lost": lost}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
