"""Two replicas that have learned different things, and an Alertmanager that forgets as it does."""

import asyncio
import itertools

import orjson
import pytest

from netcp_stream.message import format_time
from netcp_stream.transports.webhook.alertmanager import Alertmanager
from netcp_stream.transports.webhook.formats import Publisher
from netcp_stream.transports.webhook.outbox import Outbox
from netcp_stream.transports.webhook.settings import WebhookSettings
from tests.support.webhook import incident


class World:
    def __init__(self):
        self.now, self.firing, self.pages = 1000.0, set(), []
        self.east, self.west = Replica(self, "east"), Replica(self, "west")
        self.east.other, self.west.other = self.west, self.east

    def post(self, alerts):
        for alert in alerts:
            labels = tuple(alert["labels"][name] for name in ("key", "channel", "severity"))
            if alert["endsAt"] <= format_time(round(self.now * 1e9)):
                self.firing.discard(labels)
            elif labels not in self.firing:
                self.firing.add(labels)
                self.pages.append(labels[0])

    def run(self, seconds=400):
        """Long enough for whatever has closed to be resolved."""
        for _ in range(0, seconds, 10):
            for replica in (self.east, self.west):
                if replica.is_up:
                    replica.prepare()
                    replica.post()
            self.now += 10


class Replica:
    """It is its own receiver, through which it asks the other."""

    def __init__(self, world, source):
        settings = WebhookSettings(format="alertmanager", replicas=("http://other",))
        self.form = Alertmanager(settings, Publisher("plant", source))
        self.world, self.outbox, self.is_up = world, Outbox(self.form), True
        self._seq = itertools.count(1)

    def tell(self, key, began, issued=None, suspects=("flow",), **fields):
        times = {"time": began, "issued": issued or began + 2}
        fields |= {name: format_time(at * 10**9) for name, at in times.items()}
        fields |= {"source": self.form.publisher.source, "seq": next(self._seq), "key": key}
        alert = incident(fields["source"] + key, channel=suspects[0], suspects=suspects, **fields)
        self.outbox.note(alert, self.world.now)

    async def ask(self, url):
        return orjson.loads(orjson.dumps(self.other.form.paged)) if self.other.is_up else None

    async def alertmanager_status(self):
        return None

    def prepare(self):
        asyncio.run(self.form.prepare(self, self.outbox.notices.values()))

    def post(self):
        now = self.world.now
        due = [notice for at, notice in self.outbox.schedule() if at <= now]
        for batch in self.form.batches(due):
            self.world.post(self.form.body(batch, now))
            self.form.taken(batch[0], batch[0].alert, now)


@pytest.fixture
def world():
    return World()


@pytest.mark.parametrize("places", list(itertools.combinations(range(6), 3)))
def test_two_that_raise_it_differently_page_once_in_any_order(world, places):
    east, west = world.east, world.west
    easts = [lambda: east.tell("a", 0, suspects=("flow", "pump")), east.prepare, east.post]
    wests = [lambda: west.tell("b", 5, suspects=("pump", "flow")), west.prepare, west.post]
    for place in range(6):
        (easts if place in places else wests).pop(0)()
    world.run(20)
    assert len(world.pages) == 1


@pytest.mark.parametrize("other", [{"began": 0, "suspects": ("tank",)}, {"began": 2000}])
def test_one_elsewhere_or_later_is_another_page(world, other):
    world.east.tell("a", 0)
    world.run(20)
    world.east.is_up = False
    world.west.tell("b", **other)
    world.run(20)
    assert world.pages == ["a", "b"]


def test_a_page_stands_for_only_one_of_a_replicas_incidents(world):
    world.east.tell("a", 0)
    world.run(20)
    for key in ("b", "a", "c"):
        world.west.tell(key, 10)
        world.run(20)
    assert len(world.pages) == 3


def test_one_that_starts_in_the_middle_neither_pages_nor_resolves(world):
    world.east.tell("a", 0)
    world.run(20)
    world.west.tell("b", 5000)
    world.run(20)
    world.west.tell("b", 5000, 6000, status="closed")
    world.run()
    assert (world.pages, len(world.firing)) == (["a"], 1)
    world.east.is_up = False
    world.run()
    assert (world.pages, world.firing) == (["a"], set())


def test_one_that_catches_up_pages_only_for_what_the_other_did_not_see(world):
    east, west = world.east, world.west
    west.is_up = False
    east.tell("a", 0)
    east.tell("a", 0, 1000, status="closed")
    world.run()
    west.is_up = True
    west.tell("b", 5)
    world.run(20)
    east.is_up = False
    west.tell("b", 5, 900, severity="critical")
    world.run(20)
    assert (world.pages, world.firing) == (["a"], set())
    west.tell("b", 5, 1500, severity="critical")
    world.run(20)
    assert len(world.pages) == 2
    west.tell("b", 5, 3000, status="closed")
    world.run()
    assert not world.firing
