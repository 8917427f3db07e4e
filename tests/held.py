"""Run a command, and hold it once it has saved something to PATH: python held.py PATH ARGUMENT ...

It then writes the file `held`, and waits for the file `go`. So a test's signal comes neither too early nor too late.
"""

import os
import sys
import time
from pathlib import Path

import negfbench as nb
from negfbench.cli import main
from shortened import shorten

path, replace = Path(sys.argv.pop(1)), os.replace


def has_something_to_lose():
    return path.suffix == ".json" or nb.load_run(path).settings["steps_done"] >= 10


def replace_and_wait(source, target):
    replace(source, target)
    if Path(target).name == path.name and not Path("go").exists() and has_something_to_lose():
        Path("held").touch()
        while not Path("go").exists():
            time.sleep(0.01)


os.replace = replace_and_wait
shorten()
sys.exit(main())
