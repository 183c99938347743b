import pytest

from tests.io.samples import TOWN, read_quietly


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="net.inp"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def town(save):
    return read_quietly(save(TOWN, "town.inp"))
