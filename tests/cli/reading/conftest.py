import pytest

from hmmvt.cli.reading import ReadOptions, ReadRequest, read_parts


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Write text or bytes to a file named `data`, and read it."""
    monkeypatch.chdir(tmp_path)

    def read(content, columns=None, sequence=None, symbols=False, known_header=None, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        wanted = tuple(columns or ()), sequence, symbols, tuple(known_header or ())
        return read_parts("data", [ReadRequest("data", ReadOptions(**options), *wanted)])[0]

    return read
