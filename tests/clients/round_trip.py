"""Uploads a folder with boto3 and downloads it again: round_trip.py BUCKET FROM TO."""

import sys
from pathlib import Path

import boto3


def main(bucket: str, source: Path, target: Path) -> None:
    s3 = boto3.client("s3")
    for path in source.rglob("*"):
        if path.is_file():
            s3.upload_file(str(path), bucket, path.relative_to(source).as_posix())
    for page in s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, PaginationConfig={"PageSize": 25}):
        for entry in page["Contents"]:
            path = target / entry["Key"]
            path.parent.mkdir(parents=True, exist_ok=True)
            s3.download_file(bucket, entry["Key"], str(path))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
