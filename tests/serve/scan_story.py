"""Runs inside a network namespace: scan_story.py FOLDER. Leaves what it saw in story.json.

A cluster of two nodes, where the head has no core to offer. A worker is killed, then the scan
itself, and the scan is resumed on a Ray of its own.
"""

import json
import os
import secrets
import sys
from pathlib import Path

import psutil

from scripts.server import WEPA, process
from tests.serve.scraping import eventually

FOLDER = Path(sys.argv[1])
RAY, ADDRESS = Path(WEPA).with_name("ray"), "127.0.0.1:6379"
SCAN = [WEPA, "scan", *json.loads((FOLDER / "flags.json").read_text())]
NODE = ["start", "--block", "--disable-usage-stats", "--node-ip-address", "127.0.0.1"]
NODE += ["--object-store-memory", 2**27]


def finished():
    return {path.name: path.stat().st_mtime_ns for path in FOLDER.glob("out/*.parquet")}


def started(log):
    eventually(lambda: "Ray runtime started" in (FOLDER / log).read_text())


def on_the_cluster(story):
    head = [RAY, *NODE, "--head", "--num-cpus", 0, "--include-dashboard", "false"]
    env = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1", "PYTHONUNBUFFERED": "1"}
    with process(head, FOLDER / "head.log", env) as first:
        started("head.log")
        with process(
            [RAY, *NODE, "--address", ADDRESS, "--num-cpus", 1], FOLDER / "node.log", env
        ) as node:
            started("node.log")
            with process([*SCAN, "--address", ADDRESS], FOLDER / "killed.log") as scan:
                eventually(lambda: finished() or scan.poll() is not None)
                ours = [
                    each
                    for parent in (first, node)
                    for each in psutil.Process(parent.pid).children(True)
                ]
                story["command lines"] = [each.cmdline() for each in ours if each.is_running()]
                (worker,) = (
                    each for each in ours if "MapBatches(Worker)" in " ".join(each.cmdline())
                )
                worker.kill()
                count = len(finished())
                eventually(lambda: len(finished()) >= count + 2)
                scan.kill()


def main():
    story = {}
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex(32))
    on_the_cluster(story)
    story["before"] = finished()
    with process(SCAN, FOLDER / "resumed.log") as scan:
        story["status"] = scan.wait(600)
    story["after"] = finished()
    (FOLDER / "story.json").write_text(json.dumps(story))


main()
