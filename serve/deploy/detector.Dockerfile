# The detector alone, with neither vLLM nor torch. From the root of the repository:
#   docker build --file serve/deploy/detector.Dockerfile --tag wepa-detector .
FROM python:3.11-slim

# Any user can run it: the tokenizer and compiled kernels go under /cache.
RUN install --directory --mode 1777 /cache

WORKDIR /src
COPY . .
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[files]"

WORKDIR /cache
ENV HOME=/cache \
    NUMBA_CACHE_DIR=/cache/numba \
    WEPA_KEY_FILE=/run/secrets/wepa/keys.json
USER 10001:10001
EXPOSE 8000
# Give --tokenizer, and --model-url if there is a server with the model.
ENTRYPOINT ["wepa", "detector", "--host", "0.0.0.0"]
