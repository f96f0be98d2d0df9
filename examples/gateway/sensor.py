#!/usr/bin/env python3
"""Writes a reading at a steady pace to the Coppice node on this device. It needs only Python 3.9."""

import argparse
import json
import os
import sys
import time
import uuid
from datetime import datetime, timezone
from http.client import HTTPException
from typing import Any, Optional
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import ProxyHandler, Request, build_opener

RETRY_SECONDS = 1
# The node is busy, stopping or out of disk. Each of these passes, and a refused write has changed nothing.
PASSING = {429, 503, 507}


class Node:
    def __init__(self, api: str) -> None:
        self.api = api.rstrip("/")
        self.opener = build_opener(ProxyHandler({}))

    def get(self, key: str) -> Any:
        entry = self.call("GET", key)
        return entry and entry["value"]

    def put(self, key: str, value: Any) -> None:
        """Returns once the value is on this device's disk. The node delivers it from there."""
        self.call("PUT", key, json.dumps(value).encode())

    def call(self, method: str, key: str, body: Optional[bytes] = None) -> Any:
        # With the same Idempotency-Key on every try, a write whose answer was lost is not made twice.
        headers = {"Content-Type": "application/json", "Idempotency-Key": str(uuid.uuid4())} if body else {}
        request = Request(f"{self.api}/v1/kv/{quote(key, safe='')}", body, headers, method=method)
        while True:
            try:
                with self.opener.open(request, timeout=30) as reply:
                    return json.load(reply)
            except HTTPError as error:
                if error.code == 404 and method == "GET":
                    return None
                cause = error.read().decode(errors="replace")
                if error.code not in PASSING:
                    sys.exit(f"The node refused {key}: {cause}")
            except (OSError, HTTPException) as error:
                cause = str(error)
            print(f"Trying {key} again: {cause}", file=sys.stderr)
            time.sleep(RETRY_SECONDS)


def measure() -> float:
    """Read your own sensor here. This one measures the machine's load."""
    return os.getloadavg()[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="this sensor's name, which is part of each key")
    parser.add_argument("--api", default="http://127.0.0.1:7421")
    parser.add_argument("--every", type=float, default=10, help="seconds between readings")
    parser.add_argument("--count", type=int, default=sys.maxsize, help="stop after this many")
    arguments = parser.parse_args()
    node = Node(arguments.api)
    for _ in range(arguments.count):
        offset = node.get(f"settings/{arguments.name}/offset") or 0
        now = datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        node.put(f"readings/{arguments.name}/{now}", {"value": measure() + offset, "offset": offset})
        time.sleep(arguments.every)


if __name__ == "__main__":
    main()
