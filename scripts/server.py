"""Starting a server on loopback and stopping it again, for the demo, tests and benchmarks."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import httpx

WEPA = str(Path(sys.executable).with_name("wepa"))
LOCAL = {
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_NO_USAGE_STATS": "1",
    "HF_HUB_OFFLINE": "1",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "NO_PROXY": "127.0.0.1",
}
# A busy machine outlasts httpx's default of 5 s. Each call connects anew, as separate users do.
http = httpx.Client(timeout=300, trust_env=False, limits=httpx.Limits(max_keepalive_connections=0))


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def process(
    command: Sequence[object], log: Path, env: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen[bytes]]:
    """Run in a process group of its own, so that no worker outlives the block."""
    with log.open("wb") as output:
        child = subprocess.Popen(
            list(map(str, command)),
            env={**os.environ, **LOCAL, **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        yield child
    finally:
        child.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(15)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()


def wait_for(url: str, child: subprocess.Popen[bytes], log: Path, seconds: float = 600) -> None:
    deadline = time.monotonic() + seconds
    while child.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(httpx.TransportError):
            if http.get(url, timeout=5).is_success:
                return
        time.sleep(0.3)
    raise RuntimeError(f"the server did not come up:\n{log.read_text(errors='replace')[-6000:]}")


@contextlib.contextmanager
def server(
    command: Sequence[object], log: Path, env: Mapping[str, str] | None = None
) -> Iterator[str]:
    """Add a host and port to `command`, run it, and give its URL once it is healthy."""
    port = free_port()
    with process([*command, "--host", "127.0.0.1", "--port", port], log, env) as child:
        wait_for(f"http://127.0.0.1:{port}/health", child, log)
        yield f"http://127.0.0.1:{port}"
