"""Runs Strew and SeaweedFS in turn, for several rounds, and prints medians and their ratios."""

import argparse
import os
import sys
from collections import defaultdict
from pathlib import Path
from statistics import median

from load import put_then_get
from stores import Store, peak_bytes, seaweedfs, strew

WORK = [("16 MiB", 16 << 20, 4), ("1 MiB", 1 << 20, 8), ("4 KiB", 4 << 10, 32)]


def measure(store: Store, seconds: int) -> dict[str, float]:
    figures, errors = {}, 0
    for label, size, connections in WORK:
        unit, scale = ("MB/s", size / 1e6) if size >= 1 << 20 else ("a second", 1.0)
        for verb, result in zip(["PUT", "GET"], put_then_get(store, size, connections, seconds), strict=True):
            figures[f"{verb} {label}, {connections} connections, {unit}"] = result.per_second * scale
            errors += result.errors
    if errors:
        print(f"{errors} requests failed, and do not count", file=sys.stderr)
    return figures | {"peak memory, all processes, MB": sum(map(peak_bytes, store.pids)) / 1e6}


def ticks() -> tuple[int, int]:
    """The processor time that a hypervisor has given to others, and all of it."""
    counts = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return counts[-1], sum(counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=5, help="for each kind of work")
    parser.add_argument("--alone", action="store_true", help="leaves SeaweedFS out")
    args = parser.parse_args()
    figures: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    before = ticks()
    for _ in range(args.rounds):
        for start in [strew] if args.alone else [strew, seaweedfs]:
            with start() as store:
                for work, figure in measure(store, args.seconds).items():
                    figures[work][start.__name__].append(figure)
            os.sync()
    print("| Work | Strew (range) | SeaweedFS (range) | Ratio |\n|---|---|---|---|")
    for work, runs in figures.items():
        cells = [f"{median(each):,.0f} ({min(each):,.0f} to {max(each):,.0f})" for each in runs.values()]
        ratio = "" if args.alone else f"{median(runs['strew']) / median(runs['seaweedfs']):.2f}"
        print("|", " | ".join([work, *cells, ratio]), "|")
    stolen, total = (now - then for now, then in zip(ticks(), before, strict=True))
    print(f"\nThe hypervisor took {stolen / total:.0%} of the processors' time.")


if __name__ == "__main__":
    main()
