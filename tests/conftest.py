import pytest


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write text or bytes to a file and return its path. One folder serves Hypothesis too."""
    folder = tmp_path_factory.mktemp("files")

    def write(content=b"", name="data.csv"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
