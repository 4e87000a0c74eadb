import pytest

from tests.marking import key
from wepa_vllm import Detector


@pytest.fixture(scope="session")
def detect(demo_model):
    detector = Detector(key(), demo_model)
    return lambda text: detector.detect([text])[0]
