import pytest

from hmmvt.cli.reading import ReadOptions, read_table


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Write text or bytes to a file named `data`, and read it."""
    monkeypatch.chdir(tmp_path)

    def read(content, columns=None, sequence=None, symbols=False, known_header=None, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table("data", ReadOptions(**options), columns, sequence, symbols, known_header)

    return read
