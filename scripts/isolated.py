"""Running a command in a network namespace that has loopback and nothing else.

Ray looks for outside addresses of its own accord, so tests and benchmarks start it only here.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys

_SET_FLAGS, _UP = 0x8914, 0x1  # Linux's SIOCSIFFLAGS and IFF_UP


def prefix() -> list[str] | None:
    """What to put before a command, or None if this machine cannot make such a namespace."""
    for flags in ("--net",), ("--net", "--map-root-user"):
        command = ["unshare", *flags, sys.executable, __file__]
        if (
            shutil.which("unshare")
            and not subprocess.run([*command, "true"], capture_output=True).returncode
        ):
            return command
    return None


if __name__ == "__main__":
    with socket.socket() as probe:
        fcntl.ioctl(probe, _SET_FLAGS, struct.pack("16sH14x", b"lo", _UP))
    os.execvp(sys.argv[1], sys.argv[1:])
