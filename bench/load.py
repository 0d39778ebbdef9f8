"""Makes load with wrk and presigned URLs, so that the client takes little of the machine."""

import json
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from stores import BUCKET, Store

# Cycles through the lines of `paths`, and sends `body` if there is one.
CYCLE = """
local paths, turn, file = {}, 0, io.open("body", "rb")
for path in io.lines("paths") do table.insert(paths, path) end
local body = file and file:read("*a")
function request()
  turn = turn + 1
  return wrk.format(body and "PUT" or "GET", paths[(turn - 1) % #paths + 1], nil, body)
end
"""
REPORT = """
function done(run, latency)
  local failed = run.errors.connect + run.errors.read + run.errors.write + run.errors.status + run.errors.timeout
  io.write(string.format("[%d, %d, %f, %f]\\n", run.requests, failed, run.duration / 1e6, latency:percentile(50) / 1e3))
end
"""


@dataclass
class Result:
    requests: int
    errors: int
    seconds: float
    median_ms: float

    @property
    def per_second(self) -> float:
        return (self.requests - self.errors) / self.seconds


def presign(store: Store, method: str, path: str) -> str:
    request = AWSRequest(method, store.endpoint + path)
    S3SigV4QueryAuth(Credentials(store.key, store.secret), "s3", "us-east-1", expires=86400).add_auth(request)
    return str(request.url).removeprefix(store.endpoint)


def wrk(store: Store, script: str, files: dict[str, bytes], connections: int, seconds: int) -> Result:
    with tempfile.TemporaryDirectory() as scratch:
        for name, contents in (files | {"script.lua": (script + REPORT).encode()}).items():
            Path(scratch, name).write_bytes(contents)
        argv = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=60s", "-sscript.lua", store.endpoint]
        return Result(*json.loads(subprocess.check_output(argv, cwd=scratch).splitlines()[-1]))


def cycle(store: Store, paths: list[str], body: bytes | None, connections: int, seconds: int) -> Result:
    signed = "".join(presign(store, "PUT" if body else "GET", path) + "\n" for path in paths)
    return wrk(store, CYCLE, {"paths": signed.encode()} | ({"body": body} if body else {}), connections, seconds)


def put_then_get(store: Store, size: int, connections: int, seconds: int) -> tuple[Result, Result]:
    """Each PUT has a new key while they last. One object is read back and compared."""
    s3, body, prefix = store.s3(), os.urandom(size), f"{time.time_ns()}/"
    count = min(5_000 * seconds, seconds * (1 << 30) // size)
    put = cycle(store, [f"/{BUCKET}/{prefix}{index:06}" for index in range(count)], body, connections, seconds)
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=prefix)
    keys = [item["Key"] for page in pages for item in page.get("Contents", [])]
    if not keys or s3.get_object(Bucket=BUCKET, Key=keys[len(keys) // 2])["Body"].read() != body:
        raise RuntimeError("what was stored does not read back")
    return put, cycle(store, [f"/{BUCKET}/{key}" for key in keys], None, connections, seconds)
