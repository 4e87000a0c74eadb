import pytest

from tests.marking import key
from wepa_vllm import Detector
from wepa_vllm.detection.evidence import screening


@pytest.fixture(scope="session")
def detect(demo_model):
    detector = Detector(key(), demo_model)
    return lambda text: detector.detect([text])[0]


@pytest.fixture
def no_first_look(monkeypatch):
    """It only raises p, and would hide the faults that a test of validity plants."""
    monkeypatch.setattr(screening, "LOOKS_FIRST_UP_TO", 0)
