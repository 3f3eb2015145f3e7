"""A SLURM cluster of one node, on loopback, with all its files in one folder."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

PATH = f"{os.environ['PATH']}:/usr/sbin"
AVAILABLE = os.geteuid() == 0 and all(
    shutil.which(name, path=PATH) for name in ("munged", "slurmctld", "slurmd", "sbatch")
)

_CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MaxArraySize=4
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1,requeue_delay=5
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=localhost Default=YES State=UP
"""


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return result


def ask(*command):
    return subprocess.run(
        command, env=dict(os.environ), capture_output=True, text=True, timeout=60, check=False
    ).stdout.strip()


def wait_for_jobs():
    wait_until(lambda: not ask("squeue", "--noheader"))


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def running_cluster(monkeypatch):
    """It sets SLURM_CONF, by which the clients find it."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as daemons:
        folder, ports = Path(name), [_free_port(), _free_port()]
        (folder / "slurm.conf").write_text(_CONFIGURATION.format(host="localhost", folder=folder, ports=ports))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (folder / "key").write_bytes(os.urandom(64))
        (folder / "key").chmod(0o600)
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))

        def start(*command):
            output = daemons.enter_context((folder / f"{command[0]}.out").open("w"))
            daemon = daemons.enter_context(
                subprocess.Popen(command, env=os.environ | {"PATH": PATH}, stdout=output, stderr=output)
            )
            daemons.callback(daemon.terminate)

        files = [
            f"--{key}={folder / value}"
            for key, value in (
                ("socket", "munge"),
                ("key-file", "key"),
                ("pid-file", "munge.pid"),
                ("seed-file", "seed"),
            )
        ]
        start("munged", "--foreground", "--force", *files)
        wait_until((folder / "munge").exists, 20)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        try:
            wait_until(lambda: ask("sinfo", "--noheader", "--format=%t") == "idle", 40)
        except AssertionError:
            raise AssertionError("".join(log.read_text() for log in folder.glob("*.out"))) from None
        try:
            yield
        finally:
            ask("scancel", "--user=root")
            wait_for_jobs()
