"""A link with a delay: passes packets between two new TUN devices, each late by the same time. Needs root."""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

TUNSETIFF, TUN_WITHOUT_HEADERS = 0x400454CA, 0x1001


def make_device(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), TUN_WITHOUT_HEADERS))
    return device


def main() -> None:
    ends, delay = [make_device(name) for name in sys.argv[1:3]], float(sys.argv[3])
    flying: deque[tuple[float, int, bytes]] = deque()
    while True:
        wait = max(0.0, flying[0][0] - time.monotonic()) if flying else None
        for end in select.select(ends, [], [], wait)[0]:
            with suppress(OSError):
                while True:
                    flying.append((time.monotonic() + delay, ends[end == ends[0]], os.read(end, 2048)))
        while flying and flying[0][0] <= time.monotonic():
            with suppress(OSError):
                os.write(*flying.popleft()[1:])


if __name__ == "__main__":
    main()
