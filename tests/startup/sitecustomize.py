"""Python imports this in every process of the tests, since its folder is on PYTHONPATH."""

import gc
import importlib.abc
import importlib.machinery
import multiprocessing
import os
import sys

import interpreter_patches


def fork_engines(module):
    """vLLM's CPU platform starts each engine as a new process, which imports all of vLLM again."""
    module.get_mp_context = lambda: multiprocessing.get_context("fork")


class PatchAfterImport(importlib.abc.MetaPathFinder):
    def __init__(self, tables):
        self._tables = tables

    def find_spec(self, name, path, target=None):
        patches = [table[name] for table in self._tables if name in table]
        spec = importlib.machinery.PathFinder.find_spec(name, path) if patches else None
        if spec:
            execute = spec.loader.exec_module
            spec.loader.exec_module = lambda module: [step(module) for step in (execute, *patches)]
        return spec


def wanted_patches():
    if os.environ.get("TRITON_INTERPRET") == "1":
        yield interpreter_patches.FOR_SPEED
        if os.environ.get("VLLM_USE_V2_MODEL_RUNNER") == "1":
            yield interpreter_patches.FOR_RUNNER_V2
    if os.environ.get("TEST_FORK_ENGINES") == "1":
        yield {"vllm.utils.system_utils": fork_engines}


sys.meta_path.insert(0, PatchAfterImport(list(wanted_patches())))
gc.set_threshold(10_000, 10, 1000)  # full collections take a quarter of the time to import vLLM
