import os
import shutil

import pytest

from scripts.server import LOCAL
from tests.paths import prepared, python_path

# Triton reads this when it is imported. With a GPU, the kernel tests run on it.
os.environ.setdefault("TRITON_INTERPRET", "0" if shutil.which("nvidia-smi") else "1")
os.environ.update(LOCAL | python_path(), OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
for name in [name for name in os.environ if name.startswith("WEPA_") or name == "VLLM_PLUGINS"]:
    del os.environ[name]

SLOW = (
    "test_runners",
    "test_gpu_benchmark",
    "test_vllm_server",
    "test_engine_flags",
    "test_monitoring",
    "test_customers",
    "test_install",
    "test_scan",
    "test_ptx",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each file stays on one worker, so that its servers start once. Slow files go first."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    items.sort(key=lambda item: item.path.stem not in SLOW)


@pytest.fixture(scope="session")
def demo_model():
    return prepared("demo-model")


@pytest.fixture(scope="session")
def tokenizer(demo_model):
    from tokenizers import Tokenizer

    return Tokenizer.from_file(str(demo_model / "tokenizer.json"))


@pytest.fixture(scope="session")
def writer(tokenizer):
    from tests.marking import Writer

    return Writer(tokenizer)


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory):
    from tests import tiny_model

    return tiny_model.build(tmp_path_factory.mktemp("tiny"))
