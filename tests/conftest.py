import pytest

from trmanifold._complete import clock


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write text or bytes to a file and return its path. One folder serves Hypothesis too."""
    folder = tmp_path_factory.mktemp("files")

    def write(content=b"", name="data.csv"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def ticking_clock(monkeypatch):
    """Give `complete` a clock that ticks when it is read, so about once a step."""
    ticks = iter(range(10**6))
    monkeypatch.setattr(clock, "time", type("Clock", (), {"perf_counter": ticks.__next__}))
