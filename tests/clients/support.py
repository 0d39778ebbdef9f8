"""What the boto3 tests share. They use the store that the AWS_ variables name, with boto3's default settings."""

import base64
import hashlib
import random
import unittest
import urllib.error
import urllib.request
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from email.message import Message
from typing import Any, NamedTuple

import boto3
from botocore.exceptions import ClientError

MIB = 1 << 20


class Reply(NamedTuple):
    status: int
    headers: Message
    body: bytes


class StayPut(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def fetch(method: str, url: str, body: bytes | None = None, headers: Mapping[str, str] | None = None) -> Reply:
    """A request with no signature beyond what its URL or body has."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), StayPut())
    try:
        with opener.open(urllib.request.Request(url, body, dict(headers or {}), method=method), timeout=120) as reply:
            return Reply(reply.status, reply.headers, reply.read())
    except urllib.error.HTTPError as error:
        return Reply(error.code, error.headers, error.read())


def noise(size: int, seed: int = 0) -> bytes:
    return random.Random(seed).randbytes(size)


def b64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def crc32(data: bytes) -> str:
    return b64(zlib.crc32(data).to_bytes(4, "big"))


def etag(data: bytes) -> str:
    return f'"{hashlib.md5(data).hexdigest()}"'


class Case(unittest.TestCase):
    """A test with a bucket of its own."""

    s3: Any

    @classmethod
    def setUpClass(cls) -> None:
        cls.s3 = boto3.client("s3")

    def setUp(self) -> None:
        self.bucket = self.new_bucket()

    def new_bucket(self) -> str:
        name = f"b{uuid.uuid4().hex}"
        self.s3.create_bucket(Bucket=name)
        return name

    def at(self, key: str = "k") -> dict[str, Any]:
        return {"Bucket": self.bucket, "Key": key}

    def put(self, body: bytes = b"data", key: str = "k", **more: Any) -> Any:
        return self.s3.put_object(**self.at(key), Body=body, **more)

    def read(self, key: str = "k", **more: Any) -> bytes:
        return bytes(self.s3.get_object(**self.at(key), **more)["Body"].read())

    def head(self, key: str = "k", **more: Any) -> Any:
        return self.s3.head_object(**self.at(key), **more)

    def keep_versions(self, status: str = "Enabled") -> None:
        self.s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": status})

    @contextmanager
    def sending(self, headers: Mapping[str, str]) -> Iterator[None]:
        """Adds headers to each request of the block, before it is signed."""

        def add(params: dict[str, Any], **_: Any) -> None:
            params["headers"].update(headers)

        self.s3.meta.events.register("before-call.s3", add)
        try:
            yield
        finally:
            self.s3.meta.events.unregister("before-call.s3", add)

    @contextmanager
    def refused(self, status: int, code: str) -> Iterator[dict[str, str]]:
        """Expects an error, and gives its headers once the block has ended."""
        headers: dict[str, str] = {}
        with self.assertRaises(ClientError) as caught:
            yield headers
        response = caught.exception.response
        self.assertEqual((response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"]), (status, code))
        headers.update(response["ResponseMetadata"]["HTTPHeaders"])
