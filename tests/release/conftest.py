import pytest

from tests.release.session import resume_daemon


@pytest.fixture(scope="session")
def resumed(tmp_path_factory):
    """What was seen of today's daemon, started on the release's state folder."""
    return resume_daemon(tmp_path_factory.mktemp("release"))
