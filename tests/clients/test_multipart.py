"""Multipart uploads."""

import hashlib
from typing import Any

from support import MIB, Case, b64, crc32, etag, noise

PARTS = [noise(5 * MIB), b"the end"]


class Multipart(Case):
    def begin(self, key: str = "k", **more: Any) -> dict[str, Any]:
        return {**self.at(key), "UploadId": self.s3.create_multipart_upload(**self.at(key), **more)["UploadId"]}

    def send(self, upload: dict[str, Any], bodies: list[bytes], algorithm: str = "CRC32") -> list[dict[str, Any]]:
        parts = []
        for number, body in enumerate(bodies, 1):
            sent = self.s3.upload_part(**upload, PartNumber=number, Body=body, ChecksumAlgorithm=algorithm)
            parts.append({"PartNumber": number, **{name: sent[name] for name in ("ETag", f"Checksum{algorithm}")}})
        return parts

    def complete(self, upload: dict[str, Any], parts: list[dict[str, Any]], **more: Any) -> Any:
        return self.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **more)

    def test_parts_join_and_can_be_read_by_number(self) -> None:
        upload = self.begin(Metadata={"a": "1"}, ContentType="x/y")
        parts = self.send(upload, PARTS)
        page = self.s3.list_parts(**upload, MaxParts=1)
        self.assertEqual((page["IsTruncated"], page["NextPartNumberMarker"]), (True, 1))
        self.assertEqual(self.s3.list_parts(**upload, PartNumberMarker=1)["Parts"][0]["ETag"], etag(PARTS[1]))
        joined = etag(b"".join(hashlib.md5(part).digest() for part in PARTS))[:-1] + '-2"'
        for _also_when_repeated in range(2):
            self.assertEqual(self.complete(upload, parts)["ETag"], joined)
        self.assertEqual(self.read(), b"".join(PARTS))
        last = self.s3.get_object(**self.at(), PartNumber=2)
        self.assertEqual((last["Body"].read(), last["PartsCount"], last["Metadata"]), (PARTS[1], 2, {"a": "1"}))
        with self.refused(400, "InvalidPart"):
            self.read(PartNumber=3)
        told = self.s3.get_object_attributes(**self.at(), ObjectAttributes=["ObjectParts"])["ObjectParts"]
        self.assertEqual([part["Size"] for part in told["Parts"]], [len(part) for part in PARTS])

    def test_bad_lists_are_refused_and_leave_the_upload(self) -> None:
        upload = self.begin()
        first, second = self.send(upload, [b"small", b"last"])
        for code, parts in [
            ("MalformedXML", []),
            ("InvalidPartOrder", [second, first]),
            ("InvalidPart", [{**first, "PartNumber": 3}]),
            ("InvalidPart", [{**first, "ETag": second["ETag"]}]),
            ("InvalidPart", [{**first, "ChecksumCRC32": second["ChecksumCRC32"]}]),
            ("EntityTooSmall", [first, second]),
        ]:
            with self.refused(400, code):
                self.complete(upload, parts)
        with self.refused(400, "InvalidArgument"):
            self.s3.upload_part(**upload, PartNumber=10_001, Body=b"")
        self.put()
        with self.refused(412, "PreconditionFailed"):
            self.complete(upload, [second], IfNoneMatch="*")
        self.complete(upload, [second], IfMatch=etag(b"data"))
        self.assertEqual(self.read(), b"last")

    def test_the_whole_crc_comes_from_the_parts(self) -> None:
        upload = self.begin(ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
        parts, whole = self.send(upload, PARTS), crc32(b"".join(PARTS))
        with self.refused(400, "BadDigest"):
            self.complete(upload, parts, ChecksumCRC32=crc32(b"other"))
        self.assertEqual(self.complete(upload, parts, ChecksumCRC32=whole)["ChecksumType"], "FULL_OBJECT")
        self.assertEqual(self.head(ChecksumMode="ENABLED")["ChecksumCRC32"], whole)
        self.assertEqual(self.read(PartNumber=2), PARTS[1])

    def test_a_composite_checksum(self) -> None:
        upload = self.begin(ChecksumAlgorithm="SHA256")
        with self.refused(400, "InvalidRequest"):
            self.send(upload, [b"x"], "SHA1")
        done = self.complete(upload, self.send(upload, PARTS, "SHA256"))
        digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in PARTS)).digest()
        self.assertEqual((done["ChecksumSHA256"], done["ChecksumType"]), (f"{b64(digest)}-2", "COMPOSITE"))
        with self.refused(400, "InvalidRequest"):
            self.begin(ChecksumAlgorithm="SHA256", ChecksumType="FULL_OBJECT")

    def test_parts_may_be_listed_without_their_checksums(self) -> None:
        upload = self.begin(ChecksumAlgorithm="SHA256")
        [part] = self.send(upload, [b"only"], "SHA256")
        done = self.complete(upload, [{"PartNumber": 1, "ETag": part["ETag"]}])
        digest = hashlib.sha256(hashlib.sha256(b"only").digest()).digest()
        self.assertEqual(done["ChecksumSHA256"], f"{b64(digest)}-1")

    def test_parts_are_copied(self) -> None:
        self.put(PARTS[0], "source")
        upload, source = self.begin(), self.at("source")
        whole = self.s3.upload_part_copy(**upload, PartNumber=1, CopySource=source)
        some = self.s3.upload_part_copy(**upload, PartNumber=5, CopySource=source, CopySourceRange="bytes=10-19")
        self.assertEqual(some["CopyPartResult"]["ETag"], etag(PARTS[0][10:20]))
        with self.refused(416, "InvalidRange"):
            self.s3.upload_part_copy(**upload, PartNumber=2, CopySource=source, CopySourceRange=f"bytes=0-{5 * MIB}")
        with self.refused(400, "InvalidArgument"):
            self.s3.upload_part_copy(**upload, PartNumber=2, CopySource=source, CopySourceRange="bytes=0-")
        self.s3.delete_object(**source)
        self.complete(
            upload, [{"PartNumber": n, "ETag": p["CopyPartResult"]["ETag"]} for n, p in [(1, whole), (5, some)]]
        )
        self.assertEqual(self.read(), PARTS[0] + PARTS[0][10:20])

    def test_a_copied_part_has_at_most_five_gibibytes(self) -> None:
        tag = self.put(bytes(32 * MIB), "source")["ETag"]
        huge, numbers = self.begin("huge"), range(1, 162)
        for number in numbers:
            self.s3.upload_part_copy(**huge, PartNumber=number, CopySource=self.at("source"))
        self.complete(huge, [{"PartNumber": number, "ETag": tag} for number in numbers])
        upload = self.begin()
        with self.refused(400, "InvalidRequest"):
            self.s3.upload_part_copy(**upload, PartNumber=1, CopySource=self.at("huge"))
        self.s3.delete_object(**self.at("huge"))

    def test_uploads_are_listed_and_aborted(self) -> None:
        uploads = [self.begin(key) for key in ("a", "a", "b/1", "b/2", "c")]
        pages = self.s3.get_paginator("list_multipart_uploads").paginate(
            Bucket=self.bucket, Delimiter="/", PaginationConfig={"PageSize": 1}
        )
        listed = pages.build_full_result()
        self.assertEqual([it["UploadId"] for it in listed["Uploads"]], [uploads[n]["UploadId"] for n in (0, 1, 4)])
        self.assertEqual(listed["CommonPrefixes"], [{"Prefix": "b/"}])
        self.s3.abort_multipart_upload(**uploads[0])
        for gone in (uploads[0], {**uploads[1], "UploadId": "nonsense"}, {**uploads[1], "Key": "c"}):
            with self.refused(404, "NoSuchUpload"):
                self.s3.upload_part(**gone, PartNumber=1, Body=b"x")
