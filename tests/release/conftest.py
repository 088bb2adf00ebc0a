import pytest

from tests.release.releases import RELEASES
from tests.release.session import resume_daemon


@pytest.fixture(scope="session", params=RELEASES, ids=str)
def resumed(request, tmp_path_factory):
    """What was seen of today's daemon, started on a release's state folder."""
    return resume_daemon(request.param, tmp_path_factory.mktemp("release"))
