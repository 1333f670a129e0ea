import runpy
from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "radio_channel.py"


def test_a_complex_ring_beats_fitting_the_parts_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours, same_rank, twice_the_rank = runpy.run_path(str(EXAMPLE))["errors"].values()
    assert ours < min(0.05, same_rank / 5, twice_the_rank / 1.5)
    assert (tmp_path / "radio_channel.png").read_bytes().startswith(b"\x89PNG")
