"""The keys of the associator's arrays, from format 2 to format 3."""

import re

from netcp_stream.snapshots import Arrays

_WHERE = "analysis.network.routes.following.memory."
_RENAMED = {
    "settled": "tried",
    "born": "next_number",
    "tidied": "pruned",
    "habits.strays": "rates.false_picks",
    "habits.watched": "rates.watched",
    "habits.log_keenness": "rates.log_detectability",
    "habits.precision": "rates.precision",
    "habits.taken": "rates.cascades",
    "habits.elapsed": "rates.elapsed",
    # These follow a cascade's number.
    "route": "hypotheses.route",
    "start": "hypotheses.start",
    "doubt": "hypotheses.start_variance",
    "evidence": "hypotheses.evidence",
    "sizes": "hypotheses.sizes",
    "stop": "hypotheses.stop",
    "claims": "hypotheses.membership",
    "odds": "posterior.log_odds",
    "probability": "posterior.probability",
    "ends": "posterior.ends",
    "level": "posterior.level",
    "weight": "posterior.weight",
    "claim": "posterior.membership",
    "pull": "posterior.intensity",
    "members": "posterior.members",
}
_KEY = re.compile(rf"^({re.escape(_WHERE)}(?:\d+\.)?)(.*)")


def renamed(arrays: Arrays) -> Arrays:
    """The arrays stay in the part that format 2 had them in."""
    return {
        _KEY.sub(lambda key: key[1] + _RENAMED.get(key[2], key[2]), name): array
        for name, array in arrays.items()
    }
