"""Hosts for Open MPI on one machine: each has a network and a host name of its own, and all share the files.

They are joined in one more namespace, by a bridge or by a relay that delays. No route leads out of them, nothing has a
name outside them, and they vanish with their last process. It takes root, `ip`, `unshare` and `nsenter`.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from runs import ENVIRONMENT, HERE

# The addresses that are set aside for documentation.
_SUBNET = "192.0.2"
# It stands in for ssh. The daemon leaves the launcher's family, so that only the network tells of its end.
_AGENT = """#!/bin/sh
holder=$(cat "$(dirname "$0")/$1")
shift
exec nsenter --target "$holder" --net --uts setsid --fork sh -c "$*" </dev/null
"""


def obstacle() -> str | None:
    """Why no hosts can be made here, or None."""
    if missing := [name for name in ("ip", "unshare", "nsenter", "setsid", "orted") if not shutil.which(name)]:
        return f"needs {', '.join(missing)} on PATH, from iproute2, util-linux and Open MPI 4"
    if subprocess.run(["unshare", "--net", "--uts", "true"], capture_output=True).returncode:
        return "needs root, to make network namespaces"
    return None


class Namespace:
    """It is held by a process that ends when this one does."""

    def __init__(self, name: str) -> None:
        self.name = name
        command = ["unshare", "--net", "--uts", "sh", "-ec", f"hostname {name}; ip link set lo up; echo; exec cat"]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
        if not self._holder.stdout or not self._holder.stdout.readline():
            raise SystemExit(f"the namespace {name} could not be made")
        self.pid, self._identity = self._holder.pid, os.readlink(f"/proc/{self._holder.pid}/ns/uts")

    def start(self, command: Sequence[Any], **options: Any) -> subprocess.Popen[bytes]:
        entry = ["nsenter", "--target", self.pid, "--net", "--uts"]
        return subprocess.Popen([*map(str, [*entry, *command])], stdin=subprocess.DEVNULL, **options)

    def ip(self, words: str) -> None:
        if self.start(["ip", *words.split()]).wait():
            raise SystemExit(f"`ip {words}` has failed in {self.name}")

    def processes(self) -> list[int]:
        """All that were started in it and still run."""
        found = []
        for link in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if os.readlink(link / "ns" / "uts") == self._identity and int(link.name) != self.pid:
                    found.append(int(link.name))
        return found

    def kill(self) -> None:
        """All its processes are halted before any dies, so that none can report another's death."""
        while processes := self.processes():
            for number in (signal.SIGSTOP, signal.SIGKILL):
                for process in processes:
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(process, number)
            time.sleep(0.02)

    def close(self) -> None:
        self.kill()
        self._holder.communicate()


class Network:
    """Make it with `network`."""

    def __init__(self, switch: Namespace, hosts: Sequence[Namespace], folder: Path) -> None:
        self._switch, self.hosts, self._folder = switch, hosts, folder
        (folder / "agent").write_text(_AGENT)
        (folder / "agent").chmod(0o700)
        for host in hosts:
            (folder / host.name).write_text(str(host.pid))

    def _address(self, host: Namespace) -> str:
        return f"{_SUBNET}.{self.hosts.index(host) + 1}"

    def _configure(self, host: Namespace) -> None:
        host.ip(f"address add {self._address(host)}/24 dev eth0")
        host.ip("link set eth0 up")

    def join_by_bridge(self) -> None:
        self._switch.ip("link add name switch up type bridge")
        for host in self.hosts:
            self._switch.ip(f"link add name {host.name} up master switch type veth peer name eth0 netns {host.pid}")
            self._configure(host)

    def join_by_relay(self, delay: float) -> subprocess.Popen[bytes]:
        ports = [f"{host.name}={self._address(host)}" for host in self.hosts]
        relay = self._switch.start([sys.executable, HERE / "delay.py", delay, *ports], stdout=subprocess.PIPE)
        if not relay.stdout or not relay.stdout.readline():
            raise SystemExit("the relay has not started: it needs /dev/net/tun")
        for host in self.hosts:
            self._switch.ip(f"link set {host.name} netns {host.pid} name eth0 mtu 65000")
            self._configure(host)
        return relay

    def cut(self, host: Namespace) -> None:
        """Take it off the bridge. No packet passes from now on, and nothing tells either side."""
        self._switch.ip(f"link set {host.name} nomaster")

    def mpirun(self, command: Sequence[Any], log: Path, settings: Mapping[str, str] = {}) -> subprocess.Popen[bytes]:
        """Start one rank on each host, from the first, with TCP between them."""
        parameters = {
            "plm_rsh_agent": str(self._folder / "agent"),
            "plm_rsh_no_tree_spawn": "1",
            "orte_tmpdir_base": str(self._folder),
            "pml": "ob1",
            "btl": "tcp,self",
            "btl_tcp_if_include": "eth0",
            "oob_tcp_if_include": "eth0",
            # The hosts share the machine's cores.
            "hwloc_base_binding_policy": "none",
            "mpi_yield_when_idle": "1",
        }
        environment = ENVIRONMENT | {f"OMPI_MCA_{name}": value for name, value in parameters.items()} | dict(settings)
        launcher = ["mpirun", "--host", ",".join(host.name for host in self.hosts), "-n", len(self.hosts)]
        with log.open("w") as output:
            return self.hosts[0].start([*launcher, *command], env=environment, stdout=output, stderr=output)


@contextlib.contextmanager
def network(count: int, delay: float | None = None) -> Iterator[Network]:
    """So many hosts, on a bridge, or with a `delay` in seconds on the way from one to another."""
    with contextlib.ExitStack() as made:
        folder = Path(made.enter_context(tempfile.TemporaryDirectory()))
        names = ["switch", *(f"host{number}" for number in range(count))]
        switch, *hosts = (made.enter_context(contextlib.closing(Namespace(name))) for name in names)
        joined = Network(switch, hosts, folder)
        if delay is None:
            joined.join_by_bridge()
        else:
            made.callback(made.enter_context(joined.join_by_relay(delay)).kill)
        yield joined
