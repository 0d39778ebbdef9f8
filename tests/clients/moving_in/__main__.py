"""usage: python3 -m moving_in seaweedfs|garage|strew STREW KEYS PORT..., with the AWS_ variables of a store."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from . import servers
from .buckets import Bucket, assert_alike, awkward_keys
from .servers import Server, eventually

CORS = {"CORSRules": [{"AllowedMethods": ["GET"], "AllowedOrigins": ["https://example.com"]}]}
TAGS = {"TagSet": [{"Key": "team", "Value": "photos"}]}


@dataclass
class Move:
    server: Server
    source: Bucket

    def __post_init__(self) -> None:
        self.copy = replace(self.source, s3=servers.strew().s3(), name=f"{self.source.name}-copy")

    def start(self, *flags: str) -> subprocess.Popen[bytes]:
        argv = [sys.argv[2], "import", "--from", self.server.url, self.source.name, self.copy.name, "-o", "json"]
        key = {"STREW_SOURCE_ACCESS_KEY_ID": self.server.key, "STREW_SOURCE_SECRET_ACCESS_KEY": self.server.secret}
        return subprocess.Popen([*argv, *flags], env=os.environ | key, stdout=subprocess.PIPE)

    def run(self, *flags: str, completes: bool = True, **expected: int) -> Any:
        began = time.monotonic()
        with self.start(*flags) as process:
            report = json.loads(process.communicate()[0])
        print(f"import in {time.monotonic() - began:.1f} s: {report}", flush=True)
        assert (process.returncode, report["complete"]) == (int(not completes), completes), report
        assert {name: report[name] for name in expected} == expected, report
        return report

    def kill_at(self, key: str) -> None:
        """At this rate the large objects take most of a minute, so even a small import does not end first."""
        with self.start("--limit-rate", "1M") as process:

            def has_arrived() -> None:
                assert process.poll() is None, "the import ended before it was killed"
                self.copy.s3.head_object(Bucket=self.copy.name, Key=key)

            try:
                eventually(f"{key!r} arrives", has_arrived)
            finally:
                process.kill()
        assert process.returncode == -signal.SIGKILL

    def change_and_catch_up(self, keys: list[str]) -> None:
        source = self.source
        self.run(copied=0, deleteMarkers=0, removed=0)
        source.put("new key", b"1")
        source.put(keys[1], b"22")
        source.put_parts("!parts/even", [5 << 20, 4])
        source.delete(keys[2])
        if source.has_versions:
            histories = source.histories()
            # An old version, a marker that hides one, and a whole key.
            for key, at in [(keys[5], 1), (keys[11], 0), (keys[3], 0)]:
                source.delete(key, VersionId=histories[key][at]["VersionId"])
        markers, removed = (1, 3) if source.has_versions else (0, 1)
        self.run(copied=3, bytes=7 + (5 << 20), deleteMarkers=markers, removed=removed)
        assert_alike(source, self.copy, only=["new key", "!parts/even", *keys[:12]])

    def assert_settings_alike(self, *names: str) -> None:
        for name in names:
            theirs, ours = self.source.setting(name), self.copy.setting(name)
            assert isinstance(theirs, dict) and theirs == ours, (name, theirs, ours)


def from_seaweedfs(keys: list[str], ports: list[str]) -> None:
    with servers.seaweedfs(ports) as server:
        move = Move(server, source := Bucket(server.s3(), "weed", has_versions=True))
        source.create()
        source.s3.put_bucket_cors(Bucket=source.name, CORSConfiguration=CORS)
        source.s3.put_bucket_tagging(Bucket=source.name, Tagging=TAGS)
        source.fill([*keys, "line\nbreak"])
        source.put("folder/", b"")
        # The last page of versions starts within the folder `é😀/`, and SeaweedFS then skips this one.
        for name in ["kept", "deleted"]:
            source.put(f"é😀-old/{name}", b"skipped")
        source.delete("é😀-old/deleted")
        present = sorted(key for index, key in enumerate(keys) if index % 11)
        move.kill_at(present[len(present) // 5])
        move.kill_at(present[len(present) // 2])
        report = move.run()
        assert report["unchanged"] > 0 and report["copied"] > 0, "it did not resume"
        [gap] = report["notKept"]
        assert report["unchecked"]["versions"] == 0 and gap["what"].startswith("any deleted key that"), report
        assert_alike(source, move.copy)
        move.assert_settings_alike("bucket_cors", "bucket_tagging")
        move.change_and_catch_up(keys)


def from_garage(keys: list[str], ports: list[str]) -> None:
    with servers.garage(ports) as server:
        move = Move(server, source := Bucket(server.s3(), "plain", has_versions=False, has_tags=False))
        source.create(CreateBucketConfiguration={"LocationConstraint": server.region})
        source.s3.put_bucket_cors(Bucket=source.name, CORSConfiguration=CORS)
        source.fill([*keys, "a/../b", "b", "./c", "..", "d//e", "/f", "folder/", "line\nbreak", "back\\slash"])
        report = move.run()
        assert (report["unchecked"]["versions"], report["notKept"]) == (0, []), report
        assert_alike(source, move.copy)
        move.assert_settings_alike("bucket_cors")
        move.change_and_catch_up(keys)


def from_strew() -> None:
    """Locks and settings, of which Strew has more than the other two."""
    server = servers.strew()
    move = Move(server, source := Bucket(server.s3(), "vault", has_versions=True))
    s3, at = source.s3, {"Bucket": source.name}
    s3.create_bucket(**at)
    source.put("older than versioning", b"null")
    s3.put_bucket_versioning(**at, VersioningConfiguration={"Status": "Enabled"})
    lock: dict[str, Any] = {"ObjectLockEnabled": "Enabled"}
    s3.put_object_lock_configuration(**at, ObjectLockConfiguration=lock)
    source.put("older than the default", b"free", StorageClass="STANDARD_IA", ChecksumAlgorithm="SHA256")
    source.put("held", b"held", ObjectLockLegalHoldStatus="ON")
    far = datetime(2099, 1, 1, tzinfo=UTC)
    governed = source.put("governed", b"kept", ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=far)
    lock["Rule"] = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}
    s3.put_object_lock_configuration(**at, ObjectLockConfiguration=lock)
    source.put("by default", b"kept")
    rule = {"ID": "old", "Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 30}}
    s3.put_bucket_lifecycle_configuration(**at, LifecycleConfiguration={"Rules": [rule]})
    deny = {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::vault/shut/*"}
    s3.put_bucket_policy(**at, Policy=json.dumps({"Version": "2012-10-17", "Statement": [deny]}))

    assert move.run(copied=5)["notKept"] == []
    assert_alike(source, move.copy)
    move.assert_settings_alike("object_lock_configuration", "bucket_lifecycle_configuration", "bucket_versioning")
    assert "arn:aws:s3:::vault-copy/shut/*" in move.copy.setting("bucket_policy")["Policy"]
    asked = {"Key": "older than the default", "ChecksumMode": "ENABLED"}
    theirs, ours = (s3.head_object(Bucket=bucket.name, **asked) for bucket in [source, move.copy])
    assert all(theirs[name] == ours[name] for name in ["StorageClass", "ChecksumSHA256"])

    s3.put_object_tagging(**at, Key="by default", Tagging=TAGS)
    s3.put_object_legal_hold(**at, Key="held", LegalHold={"Status": "OFF"})
    assert move.run("--recheck", copied=0, amended=2)["notKept"] == []
    assert_alike(source, move.copy)

    shorter = {"Mode": "GOVERNANCE", "RetainUntilDate": datetime(2098, 1, 1, tzinfo=UTC)}
    s3.put_object_retention(**at, Key="governed", Retention=shorter, BypassGovernanceRetention=True)
    move.run("--recheck", "--overwrite", completes=False, amended=0, failedKeys=1)
    source.delete("governed", VersionId=governed["VersionId"], BypassGovernanceRetention=True)
    move.run("--overwrite", completes=False, removed=0, failedKeys=1)
    assert s3.head_object(Bucket=move.copy.name, Key="governed")["ObjectLockRetainUntilDate"] == far


if sys.argv[1] == "strew":
    from_strew()
else:
    {"seaweedfs": from_seaweedfs, "garage": from_garage}[sys.argv[1]](awkward_keys(int(sys.argv[3])), sys.argv[4:])
