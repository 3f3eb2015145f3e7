"""Typing a page of the manual from top to bottom."""

import os
import re
import subprocess

from commands import EXECUTABLE
from ranks import clean_environment


def blocks(page):
    return re.findall(r"^```(\w+)(?: (\S+))?\n(.*?)^```", page.read_text(), re.M | re.S)


def typed(page):
    """Runs it in the working folder, and returns its Python names. A block with a file's name is added to that file."""
    environment, names = clean_environment() | {"PATH": f"{EXECUTABLE.parent}:{os.environ['PATH']}"}, {}
    for language, file, text in blocks(page):
        if file:
            with open(file, "a") as opened:
                opened.write(text)
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            result = subprocess.run(["bash", "-ec", text], env=environment, capture_output=True, text=True, timeout=500)
            assert result.returncode == 0, text + result.stderr
    return names
