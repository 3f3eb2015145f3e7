"""A relay between TUN devices that holds each IPv4 packet back for a time. It needs no netem in the kernel.

    python benchmarks/delay.py SECONDS DEVICE=ADDRESS ...

It prints a line once it has made the devices, which may then be moved to other namespaces.
"""

import contextlib
import fcntl
import os
import select
import socket
import struct
import sys
import time
from collections import deque

# From linux/if_tun.h.
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x1, 0x1000
DESTINATION = slice(16, 20)


def tun_device(name: str) -> int:
    descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
    return descriptor


def relay(devices: dict[bytes, int], delay: float) -> None:
    """`devices` has the one at each address. Packets for any other are dropped."""
    held: deque[tuple[float, bytes]] = deque()
    while True:
        wait = max(held[0][0] - time.perf_counter(), 0.0) if held else None
        for device in select.select(list(devices.values()), [], [], wait)[0]:
            packet = os.read(device, 1 << 16)
            if packet[0] >> 4 == 4 and packet[DESTINATION] in devices:
                held.append((time.perf_counter() + delay, packet))
        while held and held[0][0] <= time.perf_counter():
            packet = held.popleft()[1]
            os.write(devices[packet[DESTINATION]], packet)


if __name__ == "__main__":
    ports = [word.split("=") for word in sys.argv[2:]]
    devices = {socket.inet_aton(address): tun_device(name) for name, address in ports}
    # The ranks keep all cores busy while they wait.
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    print(flush=True)
    relay(devices, float(sys.argv[1]))
