"""What a device says that is no measurement: ids, counters, reports on itself, and its log."""

import re
from functools import lru_cache

from netcp_stream.wire.readings.fields import plain_words

# These are matched against a field's path, in lower case and with _ between its words.
_BOOKKEEPING = re.compile(
    r"""(^|/)(
        (\w+_)?(id|uid|uuid|eui|seq|sequence|seqno|seqnum|crc|checksum|version|ts|timestamp)
      | (seq|sequence|serial)_(no|nr|num|number)
      | (msg|message|packet|pkt|frame|mqtt|link|boot|tx)s?_?(count|counter|cnt|no|num|number|id)
      | (device|sensor|node)id | f_?cnt | up_?time\w* | millis | elapsed | epoch | unixtime | time
      | last_seen | idx | mac | serial | model | subtype | channel | protocol | fw | firmware
    )$""",
    re.VERBOSE,
)
# A device's own software, memory, processor and radio link.
_OWN_STATE = re.compile(
    r"""(^|/)(
        (berry|update)/\w+ | device/\w*(address|addr) | (\w+_)?(reset|restart)_reason | \w+_uptime
      | heap | (\w+_)?((free|min|max|used|total)_?heap | heap_?(free|used|size|min|max|frag))\w*
      | (\w+_)?free_?(mem|memory|ram|psram|stack) | (ram|fs|psram)_(free|min_free|size|total)
      | load_avg | (\w+_)?loop_time | sleep | f_port | dev_addr | a?dr | consumed_airtime
      | (\w+_)?(rssi|snr|wi_?fi_(signal|strength|quality)\w*) | lqi | link_?quality
    )$""",
    re.VERBOSE,
)
_RUNNING_TOTAL = re.compile(
    r"""(^|/)(
        energy/(total|today|yesterday|export_active|import_active)\w* | (ret_)?aenergy/\w+
      | counts/\w+
    )(/\d+)?$""",
    re.VERBOSE,
)
# Objects that are about a device's network, about how its message travelled, or about the past.
_ASIDE = re.compile(
    r"""(^|/)(
        wi_?fi(_sta)? | params/(sys|mqtt|cloud|ws|ble|eth)
      | [rt]x_(info|metadata) | metadata/gateways | uplink_message/settings | old_state
    )/""",
    re.VERBOSE,
)
_COUNT = re.compile(r"(^|[/_])(n|i|nr|no|num|number|cnt|count|counter|index|msg|packet|frame)$")

_NOT_SENSORS = re.compile(
    r"zigbee2mqtt/(bridge/.*|.*/(set|get)(/.*)?)|homeassistant/.*/config|tasmota/discovery/.*"
    r"|cmnd/.*|shellies/(.*/)?(announce|command)|.*/(LWT|availability)|tele/.*/INFO\d"
    r"|.*/status/(sys|wifi|mqtt|cloud|ws|ble|eth)"
)
_LOG_TOPIC = re.compile(r"(.*/)?(debug|logs?|logging|syslog)(/.*)?", re.IGNORECASE)
_PRESENCE = re.compile(r"\W*(on|off)line\W*", re.IGNORECASE)
_BINARY = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f\ufffd]")
_LOG_LINE = re.compile(r"^\x1b\[|^\[[A-Z]+\]|\b[A-Za-z]+ [A-Za-z]+ [A-Za-z]")
# One that is no part of a date, a time, an address, a version or an id.
_LONE_NUMBER = re.compile(r"(?<![\w.+-])(?<!\d:)-?\d+([.,]\d+)?(?![\d.:-]|[A-Za-z_]+\d)")
_SAMPLED_BYTES = 1000


def is_bookkeeping(path: str) -> bool:
    """Whether a field so named is an id, a count of messages, a time or a device's own upkeep."""
    return _is_bookkeeping(plain_words(path))


@lru_cache(maxsize=4096)
def _is_bookkeeping(words: str) -> bool:
    kinds = (_BOOKKEEPING, _OWN_STATE, _RUNNING_TOTAL, _ASIDE)
    return any(kind.search(words) for kind in kinds)


def is_aside(path: str) -> bool:
    """Whether a field lies in an object whose times and ids are not the sensor's."""
    return bool(_ASIDE.search(plain_words(path)))


def may_count_messages(channel: str) -> bool:
    """A `count` may be of people or of messages, and only its values can tell."""
    return bool(_COUNT.search(plain_words(channel)))


def is_upkeep_topic(name: str, bare: bool) -> bool:
    """rtl_433, ESPHome and others send each field `bare`, on a topic that names it."""
    field = name.removesuffix("/state").rpartition("/")[2]
    return (bare and is_bookkeeping(field)) or bool(_NOT_SENSORS.fullmatch(name))


def is_log(name: str, payload: bytes) -> bool:
    """Of a payload that gave no reading: whether it is plainly a line of a log, or presence."""
    return bool(_LOG_TOPIC.fullmatch(name) or _PRESENCE.fullmatch(_text_of(payload)))


def may_hide_a_reading(payload: bytes) -> bool:
    """Of a payload that gave none: whether it is like `temp=21.5`, and not like a name or prose."""
    text = _text_of(payload)
    return bool(_BINARY.search(text) or (_LONE_NUMBER.search(text) and not _LOG_LINE.search(text)))


def _text_of(payload: bytes) -> str:
    return payload[:_SAMPLED_BYTES].rstrip(b"\0").decode(errors="replace")
