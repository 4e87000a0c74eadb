# vLLM with the watermark. From the root of the repository:
#   docker build --file serve/deploy/server.Dockerfile --tag wepa-server .
ARG VLLM_VERSION=v0.35.0
FROM vllm/vllm-openai:${VLLM_VERSION}

# Any user can run it: models and compiled kernels go under /cache.
RUN install --directory --mode 1777 /cache

WORKDIR /src
COPY . .
RUN python3 -m pip install --no-cache-dir .

WORKDIR /cache
ENV HOME=/cache \
    USER=wepa \
    NUMBA_CACHE_DIR=/cache/numba \
    WEPA_KEY_FILE=/run/secrets/wepa/keys.json
USER 10001:10001
EXPOSE 8000
# Give the model, then any flags of `vllm serve`.
ENTRYPOINT ["wepa", "serve"]
