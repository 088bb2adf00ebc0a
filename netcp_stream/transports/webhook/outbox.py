"""The notices that are not yet done with, and their file, which carries them across a restart."""

import logging
from collections.abc import Iterator
from pathlib import Path

import orjson

from netcp_stream.transports.webhook.formats import Alert, Format, Notice

log = logging.getLogger(__name__)


class Outbox:
    def __init__(self, form: Format) -> None:
        self._format = form
        self.notices: dict[str, Notice] = {}  # by subject, oldest first

    def note(self, alert: Alert, now: float) -> None:
        subject = self._format.subject(alert)
        before = self.notices.get(subject)
        if before and self._format.due(before) is None:
            before = None
        if notice := self._format.note(before, alert, now):
            self.notices[subject] = notice

    def schedule(self) -> Iterator[tuple[float, Notice]]:
        """When each notice is due. Those that are done with are forgotten."""
        for subject, notice in list(self.notices.items()):
            if (due := self._format.due(notice)) is None:
                del self.notices[subject]
            else:
                yield due, notice

    def owed(self, now: float) -> list[Notice]:
        """Those whose latest alert is due, and has not been taken."""
        untold = ((self._format.due(n), n) for n in self.notices.values() if not n.is_told)
        return [notice for due, notice in untold if due is not None and due <= now]

    def discard(self, notice: Notice) -> None:
        self.notices.pop(self._format.subject(notice.alert), None)

    def content(self) -> bytes:
        notices = [each for each in self.notices.values() if self._format.due(each) is not None]
        name, paged = self._format.settings.format, self._format.paged
        return orjson.dumps({"v": 1, "format": name, "notices": notices, "paged": paged})

    def load(self, path: Path) -> None:
        try:
            saved = orjson.loads(path.read_bytes())
            self._format.paged.update(saved["paged"])
            for fields in saved["notices"]:
                self._restore(Notice(**fields), saved["format"])
        except FileNotFoundError:
            pass
        except (OSError, ValueError, LookupError, TypeError) as error:
            log.warning("cannot read %s, so what the webhook was owed is lost: %r", path, error)

    def _restore(self, notice: Notice, saved_format: str) -> None:
        form, alert = self._format, notice.alert
        if alert["kind"] not in form.settings.posted_kinds:
            return
        if form.is_left_open(notice) and alert["source"] != form.publisher.source:
            notice.alert = alert | {"status": "closed", "seq": 0}  # Nothing else will end it.
        if saved_format == form.settings.format:
            self.notices[form.subject(alert)] = notice
        elif not notice.is_told or form.is_left_open(notice):
            self.note(notice.alert, notice.noted_at)
