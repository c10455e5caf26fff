import pytest

from torchhawkes.data.reading import read_events


@pytest.fixture
def write(tmp_path):
    """Saves text or bytes as a file, and returns its path."""

    def save(content, name="events.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(write):
    """Reads text or bytes as an event file."""
    return lambda content, **options: read_events(write(content), **options)
