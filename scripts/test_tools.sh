#!/usr/bin/env bash
# Install Prometheus and Chromium for the tests, where that can be done without asking.
set -euo pipefail

if command -v promtool >/dev/null && command -v chromium >/dev/null; then exit 0; fi
if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
  echo "Some tests will fail until prometheus, promtool and chromium are on PATH." >&2
  exit 0
fi
# policy-rc.d keeps Debian from starting a Prometheus that listens on every interface.
if [ ! -e /usr/sbin/policy-rc.d ]; then
  printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
  chmod +x /usr/sbin/policy-rc.d
  trap 'rm -f /usr/sbin/policy-rc.d' EXIT
fi
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
  prometheus chromium >/dev/null
