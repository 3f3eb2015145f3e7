"""dying.py STAGE N[:SIGNAL] ARGUMENTS: romflow, killed at the N-th moment before or after it names a stage's file."""

import itertools
import os
import signal
import sys
from pathlib import Path

from romflow.cli.main import main
from romflow.pipeline import checkpoint_folder, runs

count, _, name = sys.argv[2].partition(":")
stage, moments, replace = sys.argv[1], itertools.count(int(count), -1), Path.replace


def moment(target):
    if f"/{stage}/" in str(target) and next(moments) == 0:
        os.kill(os.getpid(), signal.Signals[name or "SIGKILL"])


def replace_or_die(self, target):
    moment(target)
    replace(self, target)
    moment(target)


Path.replace = replace_or_die
runs._CHECKPOINT_SECONDS = (0.0, 0.0)
if stage.endswith("checkpoint"):
    checkpoint_folder._SHORTEST_SECONDS = checkpoint_folder._WORK_PER_WRITE = 0.0
main(sys.argv[3:])
