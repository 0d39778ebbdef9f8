"""Syncs folders of more and more files up and down, twice each, and prints the command's peak memory."""

import argparse
import json
import os
import random
import subprocess
from pathlib import Path

from stores import BUCKET, STREW, Store, scratch_folder, strew


def fill(folder: Path, count: int) -> None:
    """Half of the files are in one folder, whose names must be sorted, and the rest are in small ones."""
    rng = random.Random(count)
    for index in range(count):
        parent = folder / ("flat" if index % 2 else f"small-{index // 200}")
        parent.mkdir(parents=True, exist_ok=True)
        (parent / f"file-{index}").write_bytes(rng.randbytes(rng.randrange(2000)))


def sync(store: Store, source: str, destination: str, to_copy: int) -> tuple[float, float]:
    """Gives its seconds and its peak in MiB. GNU time measures it, since a child of Python starts at Python's size."""
    keys = {"AWS_ACCESS_KEY_ID": store.key, "AWS_SECRET_ACCESS_KEY": store.secret, "AWS_ENDPOINT_URL": store.endpoint}
    argv = ["time", "-f", "%e %M", STREW, "sync", source, destination, "--delete", "--plain", "--quiet", "-o", "json"]
    done = subprocess.run(argv, env=os.environ | keys, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    totals = json.loads(done.stdout)["totals"]
    assert (totals["copied"], totals["deleted"]) == (to_copy, 0), totals
    seconds, kibibytes = done.stderr.split()[-2:]
    return float(seconds), int(kibibytes) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="+", default=[25_000, 100_000])
    counts = parser.parse_args().files
    first_peaks: dict[str, float] = {}
    with strew() as store:
        for count in counts:
            scratch = Path(scratch_folder())
            original, copy, remote = str(scratch / "original"), str(scratch / "copy"), f"s3://{BUCKET}/{count}"
            fill(Path(original), count)
            for name, source, destination, to_copy in [
                ("up", original, remote, count),
                ("up again", original, remote, 0),
                ("down", remote, copy, count),
                ("down again", remote, copy, 0),
            ]:
                seconds, peak = sync(store, source, destination, to_copy)
                ratio = peak / first_peaks.setdefault(name, peak)
                print(f"{count} files, {name}: {to_copy} copied in {seconds:.0f} s, {peak:.1f} MiB, {ratio:.2f}x")
            subprocess.run(["diff", "--recursive", "--brief", original, copy], check=True)


if __name__ == "__main__":
    main()
