import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """Give the path of a published data set, from the folder that HMMVT_DATA names."""
    folder = os.environ.get("HMMVT_DATA")
    if not folder:
        pytest.skip("HMMVT_DATA is not set")
    return lambda name: Path(folder) / name


@pytest.fixture
def tiny_pieces(monkeypatch):
    """Cut data into tiles of 20 steps, three to a block, so that small tests cross every seam."""
    from hmmvt.passes import block, source
    from hmmvt.transitions.operators import recursions

    monkeypatch.setattr(block, "_SHORTEST_TILE", 20)
    monkeypatch.setattr(block, "_USUAL_TILE_BYTES", 0)
    monkeypatch.setattr(block, "_USUAL_OVERLAP", 3)
    monkeypatch.setattr(source, "_TILES_IN_BLOCK", 3)
    monkeypatch.setattr(source, "MARGIN", 5)
    monkeypatch.setattr(recursions, "_WORTH_CARRYING", 0)
    monkeypatch.setattr(recursions, "_MANY_STATES", 4)
