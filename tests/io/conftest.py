import pytest

from schatten.io.options import ReadOptions
from schatten.io.reading import read


@pytest.fixture
def load(tmp_path):
    """Read some text or bytes as a file."""

    def load(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, ReadOptions(**options))

    return load
