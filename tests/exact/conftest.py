import pytest

from bvsjax.exact import plan, split


@pytest.fixture
def compiled(monkeypatch):
    """Send even a small problem to the device, in several blocks of short subtrees."""
    monkeypatch.setattr(split, "_TAIL_LENGTHS", (3,))
    monkeypatch.setattr(split, "_HOST_VALUE", 1e9)
    monkeypatch.setattr(plan, "MOST_VALUES", 256)
    monkeypatch.setattr(plan, "_DEVICE_GROUPS", 2)
