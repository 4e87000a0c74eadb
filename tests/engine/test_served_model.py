import pytest


@pytest.mark.xdist_group("test_sampling")  # whose worker has imported vLLM already
def test_a_cpu_engine_without_a_compiler_is_not_asked_for_logprobs(tiny_model, monkeypatch):
    from vllm.config import ModelConfig, VllmConfig
    from vllm.platforms import current_platform

    from wepa_vllm.engine.checks import why_no_views

    if not current_platform.is_cpu():
        pytest.skip("a GPU engine needs no C++ compiler")
    config = VllmConfig(ModelConfig(str(tiny_model)))
    assert why_no_views(config) is None
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert "install g++" in why_no_views(config)


@pytest.mark.xdist_group("test_sampling")
def test_the_canarys_prompt_opens_with_the_bos_token(demo_model):
    from vllm.config import ModelConfig

    from wepa_vllm.engine import canary

    first, _ = canary.prompt(ModelConfig(str(demo_model)))
    assert first == 1
