"""Jobs that share an output folder, on mocks of clusters' file systems."""

import contextlib
import errno
import fcntl
import hashlib
import os
import resource
import subprocess
import sys

import pytest
from commands import CI_CASE, romflow, summary
from file_systems import FILE_SYSTEMS, failing, hold, mount
from ranks import PROGRAMS

from romflow.errors import InputError
from romflow.pipeline import file_locks

WITH_LOCKS = ["local", "nfs", "gpfs", "dvs"]
ACTIONS = ("writing", "using", "replacing")
#: What a job cannot do while another does the first.
EXCLUDED = {"writing": {"writing"}, "using": {"replacing"}, "replacing": {"using", "replacing"}}
NAME = hashlib.sha256(b"fom").hexdigest()[:16]


@contextlib.contextmanager
def rival(root, action, file_system):
    """Another process, and whether it has got its lock."""
    command = [sys.executable, PROGRAMS / "holding.py", root, action, file_system]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as job:
        yield job, {"held\n": True, "refused\n": False}[job.stdout.readline()]


def refused(root, stage="fom"):
    found = set()
    for action in ACTIONS:
        try:
            with hold(root, action, stage):
                pass
        except InputError as error:
            assert "another job is" in str(error) and str(root / stage) in str(error)
            found.add(action)
    return found


def dead_process():
    with subprocess.Popen(["true"]) as dead:
        return f"{os.uname().nodename} {dead.pid}\n"


@pytest.mark.parametrize(
    ("file_system", "action"),
    [(name, action) for name in FILE_SYSTEMS for action in (ACTIONS if name in WITH_LOCKS else ["writing"])],
)
def test_a_job_excludes_just_its_rivals_until_it_is_killed(tmp_path, monkeypatch, file_system, action):
    mount(monkeypatch, file_system)
    with rival(tmp_path, action, file_system) as (job, holds):
        assert holds
        assert (refused(tmp_path), refused(tmp_path, "pod")) == (EXCLUDED[action], set())
        job.kill()
    assert refused(tmp_path) == set()


@pytest.mark.parametrize("action", ACTIONS)
def test_holders_in_one_process_exclude_each_other_and_drop_only_their_own_locks(tmp_path, monkeypatch, action):
    """The second comes by another path. Without flock, POSIX locks alone would do neither."""
    mount(monkeypatch, "dvs")
    (root := tmp_path / "out").mkdir()
    (tmp_path / "link").symlink_to(root)
    with hold(root, action):
        assert refused(tmp_path / "link") == EXCLUDED[action]
        with rival(root, min(EXCLUDED[action]), "dvs") as (_, holds):
            assert not holds


def test_a_released_lock_is_free_while_the_process_holds_another(tmp_path, monkeypatch):
    mount(monkeypatch, "gpfs")
    with hold(tmp_path, "using", "pod"):
        with hold(tmp_path, "writing"):
            pass
        with rival(tmp_path, "writing", "gpfs") as (_, holds):
            assert holds


def test_a_stage_costs_one_descriptor_and_none_is_left(tmp_path):
    def descriptors():
        return len(os.listdir("/proc/self/fd"))

    before = descriptors()
    with contextlib.ExitStack() as held:
        for number in range(50):
            held.enter_context(hold(tmp_path, "using", f"run-{number}"))
        assert descriptors() <= before + 51
    assert descriptors() <= before


@pytest.mark.parametrize("file_system", ["local", "nfs"])
@pytest.mark.parametrize(
    ("action", "file", "mode"),
    [("writing", "writer", fcntl.LOCK_EX), ("using", "users", fcntl.LOCK_SH), ("replacing", "users", fcntl.LOCK_EX)],
)
def test_a_job_of_the_first_release_and_one_of_this_see_each_other(
    tmp_path, monkeypatch, file_system, action, file, mode
):
    mount(monkeypatch, file_system)
    (tmp_path / ".locks").mkdir()
    path = tmp_path / ".locks" / f"{NAME}.{file}"
    with path.open("a+") as earlier:
        fcntl.flock(earlier, mode | fcntl.LOCK_NB)
        assert refused(tmp_path) == EXCLUDED[action]
    with hold(tmp_path, min(EXCLUDED[action])), path.open("a+") as earlier, pytest.raises(BlockingIOError):
        fcntl.flock(earlier, mode | fcntl.LOCK_NB)


@pytest.mark.parametrize("look", [1, 2])
def test_of_two_jobs_that_find_one_dead_marker_only_one_takes_it_over(tmp_path, monkeypatch, look):
    """The other job does all that it can just after this one has looked at the dead process."""
    (marker := tmp_path / "marker").write_text(dead := dead_process())
    kill, looks, holders = os.kill, [], []

    def attempt(job):
        with contextlib.suppress(file_locks.Busy):
            file_locks.place_marker(held, marker)
            holders.append(job)

    def overtaken(process, number):
        if process == int(dead.split()[1]):
            looks.append(process)
            if len(looks) == look:
                attempt("other")
        kill(process, number)

    monkeypatch.setattr(os, "kill", overtaken)
    with contextlib.ExitStack() as held:
        attempt("this")
        assert holders == [{1: "other", 2: "this"}[look]]
        assert os.listdir(tmp_path) == ["marker"]


def test_a_job_that_was_killed_while_taking_over_a_marker_is_not_in_the_way(tmp_path):
    for name in ("marker", "marker.takeover"):
        (tmp_path / name).write_text(dead_process())
    with contextlib.ExitStack() as held:
        file_locks.place_marker(held, tmp_path / "marker")
        assert (tmp_path / "marker").read_text().split()[1] == str(os.getpid())
    assert not os.listdir(tmp_path)


def test_a_full_disk_leaves_no_marker(tmp_path, monkeypatch):
    mount(monkeypatch, "lustre without locks")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        with pytest.raises(OSError, match=f"{NAME}.marker"):
            refused(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert refused(tmp_path) == set()


def test_a_run_completes_where_flock_answers_524(tmp_path, monkeypatch):
    mount(monkeypatch, "dvs")
    romflow("fom", CI_CASE, "--out", tmp_path, set=["time.end=0.04"])
    assert summary(tmp_path / "fom")["status"] == "completed"


@pytest.mark.parametrize("function", ["flock", "lockf"])
def test_any_other_failure_of_a_lock_names_its_file(tmp_path, monkeypatch, function):
    monkeypatch.setattr(fcntl, function, failing(errno.EIO))
    message = romflow("fom", CI_CASE, "--out", tmp_path, status=2).stderr
    assert str(tmp_path / ".locks") in message and "Input/output error" in message
