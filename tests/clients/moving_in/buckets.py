"""Fills a bucket with what importers get wrong, and reads back all that S3 shows of one."""

import gzip
import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from botocore.exceptions import ClientError
from support import MIB, noise

# Names that need escaping, and those that sort one way as keys and another as folders.
SHAPES = [
    "plain/{}",
    "with space/ {} ",
    "plus+and%20percent%/{}%2F",
    "query?a=b&c#{}",
    "xml/<a b='c'>&amp;\"{}\"",
    "é😀/日本語/{}",
    "e\u0301/{}",
    "tab\there/{}",
    "order/{}/x",
    "order/{}-x",
    "order/{}.x",
    "deep/1/2/3/4/5/6/7/8/{}",
    "long/" + "x" * 200 + "/" + "y" * 200 + "{}",
    "{}~!$'()*,;=:@[]^`|",
]
# The sizes of their parts. They sort first, so an import begins with them.
MULTIPART = {
    "!parts/even": [5 * MIB, 5 * MIB, 5 * MIB],
    "!parts/uneven": [6 * MIB, 5 * MIB + 1, 7],
    "!parts/large": [9 * MIB, 9 * MIB, MIB],
    "!parts/single": [1000],
}
SHOWN = "ETag LastModified ContentLength Metadata ContentType CacheControl ContentDisposition ContentEncoding"
SHOWN += " ContentLanguage ObjectLockMode ObjectLockRetainUntilDate ObjectLockLegalHoldStatus"


def awkward_keys(count: int) -> list[str]:
    return [SHAPES[index % len(SHAPES)].format(index // len(SHAPES)) for index in range(count)]


def each(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(work, items))


@dataclass
class Bucket:
    s3: Any
    name: str
    has_versions: bool
    has_tags: bool = True
    # A copy shares this with its source.
    written: set[str] = field(default_factory=set)

    def create(self, **more: Any) -> None:
        self.s3.create_bucket(Bucket=self.name, **more)
        if self.has_versions:
            self.s3.put_bucket_versioning(Bucket=self.name, VersioningConfiguration={"Status": "Enabled"})

    def put(self, key: str, body: bytes, **more: Any) -> Any:
        self.written.add(key)
        more.setdefault("ContentType", "application/x-test")
        return self.s3.put_object(Bucket=self.name, Key=key, Body=body, **more)

    def delete(self, key: str, **more: Any) -> Any:
        return self.s3.delete_object(Bucket=self.name, Key=key, **more)

    def put_parts(self, key: str, sizes: list[int]) -> None:
        at = {"Bucket": self.name, "Key": key}
        begun = self.s3.create_multipart_upload(**at, ContentType="video/mp4", Metadata={"parts": str(len(sizes))})
        at["UploadId"] = begun["UploadId"]
        parts = [
            {
                "PartNumber": number,
                "ETag": self.s3.upload_part(**at, PartNumber=number, Body=noise(size, number))["ETag"],
            }
            for number, size in enumerate(sizes, 1)
        ]
        self.s3.complete_multipart_upload(**at, MultipartUpload={"Parts": parts})

    def fill(self, keys: list[str]) -> None:
        """Some keys get several versions within one second, with delete markers between them or on top."""

        def write(numbered: tuple[int, str]) -> None:
            index, key = numbered
            more: dict[str, Any] = {"Metadata": {"index": str(index)}}
            if index % 3 == 0:
                more |= {"CacheControl": "max-age=60", "ContentDisposition": "inline", "ContentLanguage": "fi"}
            if index % 4 == 0 and self.has_tags:
                more["Tagging"] = f"n={index}&kind=a%20b"
            self.put(key, noise(index % 2000, index), **more)
            if index % 11 == 0:
                self.delete(key)
            if index % 5 == 0:
                self.put(key, noise(100, -index))

        each(write, enumerate(keys))
        self.put("gzipped", gzip.compress(b"text " * 1000), ContentEncoding="gzip", ContentType="text/plain")
        self.put("one large put", noise(10 * MIB))
        for key, sizes in MULTIPART.items():
            self.put_parts(key, sizes)

    def histories(self) -> dict[str, list[dict[str, Any]]]:
        """SeaweedFS skips keys between pages of versions, so one that was written and is not listed is asked for."""
        found = self.listed("")
        for key in self.written - found.keys():
            if history := self.listed(key).get(key):
                found[key] = history
        return found

    def listed(self, prefix: str) -> dict[str, list[dict[str, Any]]]:
        """boto3 sets delete markers apart from objects, so their order is taken from the document itself."""
        found = defaultdict(list)
        if not self.has_versions:
            for page in self.s3.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix):
                for entry in page.get("Contents", []):
                    found[entry["Key"]].append(entry)
            return found
        documents: list[bytes] = []

        def keep(http_response: Any, **_: Any) -> None:
            documents.append(http_response.content)

        self.s3.meta.events.register("after-call.s3.ListObjectVersions", keep)
        for page in self.s3.get_paginator("list_object_versions").paginate(Bucket=self.name, Prefix=prefix):
            lists = {"Version": iter(page.get("Versions", [])), "DeleteMarker": iter(page.get("DeleteMarkers", []))}
            for element in ElementTree.fromstring(documents.pop()):
                if entries := lists.get(element.tag.rpartition("}")[2]):
                    entry = next(entries)
                    found[entry["Key"]].append(entry)
        self.s3.meta.events.unregister("after-call.s3.ListObjectVersions", keep)
        return found

    def describe(self, entry: dict[str, Any], only: list[str] | None) -> dict[str, Any]:
        seen = {f"listed {name}": entry.get(name) for name in ["ETag", "Size", "IsLatest"]}
        # Garage lists milliseconds, and Strew whole seconds.
        seen["listed time"] = entry["LastModified"].replace(microsecond=0)
        seen["is null"] = entry.get("VersionId") == "null"
        if "Size" not in entry or (only is not None and entry["Key"] not in only):
            return seen
        at = {"Bucket": self.name, "Key": entry["Key"]}
        if self.has_versions:
            at["VersionId"] = entry["VersionId"]
        got = self.s3.get_object(**at)
        seen |= {name: got.get(name) for name in SHOWN.split()}
        seen["sha256"] = hashlib.sha256(got["Body"].read()).hexdigest()
        if self.has_tags:
            seen["tags"] = {tag["Key"]: tag["Value"] for tag in self.s3.get_object_tagging(**at)["TagSet"]}
        if "-" in got["ETag"]:
            numbers = range(1, int(got["ETag"].strip('"').split("-")[1]) + 1)
            seen["parts"] = [self.s3.head_object(**at, PartNumber=number)["ContentLength"] for number in numbers]
        return seen

    def contents(self, only: list[str] | None) -> dict[str, list[dict[str, Any]]]:
        histories = self.histories()
        described = each(lambda history: [self.describe(entry, only) for entry in history], histories.values())
        return dict(zip(histories, described, strict=True))

    def setting(self, which: str) -> Any:
        try:
            answer = getattr(self.s3, f"get_{which}")(Bucket=self.name)
        except ClientError as error:
            return error.response["Error"]["Code"]
        return {name: value for name, value in answer.items() if name != "ResponseMetadata"}


def assert_alike(source: Bucket, copy: Bucket, only: list[str] | None = None) -> None:
    """With `only`, other keys are compared as they are listed, and not read."""
    theirs, ours = source.contents(only), copy.contents(only)
    differing = sorted(key for key in theirs.keys() | ours.keys() if theirs.get(key) != ours.get(key))
    examples = [f"{key!r}\n  {theirs.get(key)}\n  {ours.get(key)}" for key in differing[:3]]
    assert not differing, "\n".join([f"{len(differing)} keys differ", *examples])
    print(f"alike: {len(ours)} keys, {sum(map(len, ours.values()))} versions and delete markers", flush=True)
