"""Hold a lock on the stage `fom` of a folder until standard input closes: FOLDER ACTION FILE_SYSTEM."""

import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[1]))
from file_systems import hold, mount

from romflow.errors import InputError

root, action, file_system = Path(sys.argv[1]), *sys.argv[2:]
mount(pytest.MonkeyPatch(), file_system)
try:
    with hold(root, action):
        print("held", flush=True)
        sys.stdin.read()
except InputError:
    print("refused")
