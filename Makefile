BIN := .venv/bin
READY := .venv/.ready
MODEL := .cache/demo-model
MODEL_READY := $(MODEL)/merges.txt
PAGE_TOOLS := scripts/page/node_modules
NEWEST_VLLM := .cache/vllm-0.35.0

# Set-up compiles no bytecode, so let Python keep that of the modules it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo serve test test-versions test-data test-tools lint setup benchmark

demo: $(MODEL_READY)
	@$(BIN)/python -m scripts.demo $(MODEL)

serve: $(MODEL_READY)
	@$(BIN)/python -m scripts.demo $(MODEL) --stay

test-data: $(MODEL_READY) $(NEWEST_VLLM)

test-tools:
	scripts/test_tools.sh

test: test-tools test-data $(PAGE_TOOLS)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder $(ARGS)

# The vLLM releases between the oldest and the newest, and the Tritons that all of them bring.
test-versions: .cache/vllm-0.33.0 .cache/vllm-0.34.0 .cache/triton-3.7.1 .cache/triton-3.8.0
	TEST_OTHER_VLLMS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup \
		tests/engine/test_runners.py tests/kernels/test_compiled.py $(ARGS)

lint: $(READY) $(PAGE_TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(PAGE_TOOLS)/.bin/eslint --config scripts/page/eslint.config.mjs serve/wepa_serve/service/page/*.js
	$(PAGE_TOOLS)/.bin/tsc --project scripts/page
	$(BIN)/hadolint serve/deploy/*.Dockerfile
	$(BIN)/kubernetes-validate --strict --quiet serve/deploy/kubernetes/*.yaml
	$(BIN)/check-jsonschema --builtin-schema github-workflows .github/workflows/*.yml

benchmark: $(MODEL_READY)
	$(BIN)/python -m benchmarks.speed --model $(MODEL) $(ARGS)

setup: $(READY)

$(READY): pyproject.toml scripts/setup.sh
	scripts/setup.sh
	touch $@

$(PAGE_TOOLS): scripts/page/package-lock.json | test-tools
	npm ci --silent --no-audit --no-fund --prefix scripts/page
	touch $@

$(MODEL_READY): | $(READY)
	TQDM_DISABLE=1 TRANSFORMERS_VERBOSITY=error $(BIN)/python -m scripts.demo_model $(MODEL)

.cache/vllm-%: | $(READY)
	$(BIN)/python scripts/vllm_overlay.py $* $@

.cache/triton-%: | $(READY)
	$(BIN)/python -m pip install --quiet --no-deps --no-compile --target $@ triton==$*
