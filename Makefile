BIN := .venv/bin
READY := .venv/.ready
MODEL := .cache/demo-model
NEWEST_VLLM := .cache/vllm-0.35.0

# Set-up compiles no bytecode, so let Python keep that of the modules it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-data test-tools lint setup benchmark

demo: $(MODEL)
	$(BIN)/python -m scripts.demo $(MODEL)

test-data: $(MODEL) $(NEWEST_VLLM)

test-tools:
	scripts/test_tools.sh

test: test-tools test-data
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(MODEL)
	$(BIN)/python -m benchmarks.speed --model $(MODEL) $(ARGS)

setup: $(READY)

$(READY): pyproject.toml scripts/setup.sh
	scripts/setup.sh
	touch $@

$(MODEL): | $(READY)
	HF_HUB_OFFLINE=1 $(BIN)/python scripts/demo_model.py $@

$(NEWEST_VLLM): | $(READY)
	$(BIN)/python scripts/vllm_overlay.py 0.35.0 $@
