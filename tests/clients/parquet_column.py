"""Writes a Parquet file with pyarrow, or reads one of its 16 columns back: parquet_column.py write|read BUCKET/KEY."""

import os
import random
import sys

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow.fs import S3FileSystem

ROWS = 100_000


def column(number: int) -> pa.Array:
    return pa.Array.from_buffers(pa.int64(), ROWS, [None, pa.py_buffer(random.Random(number).randbytes(8 * ROWS))])


def main(action: str, path: str) -> None:
    store = S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL"])
    if action == "write":
        pq.write_table(pa.table({f"c{number}": column(number) for number in range(16)}), path, filesystem=store)
    elif not pq.read_table(path, columns=["c7"], filesystem=store)["c7"].combine_chunks().equals(column(7)):
        sys.exit("the column came back different")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2])
