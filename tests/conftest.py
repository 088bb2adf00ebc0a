import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

NO_RECORDINGS = "NETCP_DATA does not name the folder of recordings"


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """More than there are cores, since many tests spend their time waiting for a server."""
    return os.cpu_count() * 3 // 2


def pytest_collection_finish():
    """The collector would otherwise scan every imported library again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    folder = os.environ.get("NETCP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip(NO_RECORDINGS)
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def brief_claims(monkeypatch):
    """A daemon in this process does not wait to see whether its name on a broker is contested."""
    monkeypatch.setattr("netcp_stream.transports.mqtt.claim.TRIAL_SECONDS", 0.0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a skip is a failure, unless it is for recordings that CI was not given."""
    report = yield
    if report.skipped and os.environ.get("NETCP_FORBID_SKIPS"):
        reason = str(report.longrepr)
        if NO_RECORDINGS not in reason or os.environ.get("NETCP_DATA"):
            report.outcome = "failed"
            report.longrepr = f"Skipped, which CI does not allow: {reason}"
    return report
