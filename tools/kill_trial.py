"""Kill runs at random moments and resume them: python tools/kill_trial.py FOLDER

Each propagator's run is killed with SIGKILL twenty times and resumed each time, and then set against an unbroken one.
"""

import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import negfbench as nb

KILLS = 20
# Size and steps of the ohno case, long enough to outlast the kills.
RUNS = {"gkba": (4, 2000), "g1g2": (10, 12000), "kbe": (4, 300), "exact": (8, 12000)}


def steps_done(path: Path) -> int:
    return int(nb.load_run(path).settings["steps_done"]) if path.exists() else 0


def trial(propagator: str, folder: Path, rng: random.Random) -> str:
    size, steps = RUNS[propagator]
    command = [sys.executable, "-m", "negfbench", "run", "ohno", f"--propagator={propagator}", f"--size={size}"]
    command += [f"--steps={steps}", "--dt=0.01"]
    whole, broken = folder / f"{propagator}-whole.h5", folder / f"{propagator}-broken.h5"
    subprocess.run([*command, "--out", whole], check=True, capture_output=True)
    resume = [*command, "--out", str(broken), "--resume"]
    kills = 0
    while kills < KILLS and (before := steps_done(broken)) < steps:
        with subprocess.Popen([*resume, "--checkpoint-every=0"], stdout=subprocess.DEVNULL) as process:
            # The moment is drawn once the run is moving, so that kills fall in steps and in saves, not in imports.
            while steps_done(broken) == before and process.poll() is None:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.05))
            process.kill()
        kills += steps_done(broken) < steps
    subprocess.run(resume, check=True, capture_output=True)
    difference = np.abs(nb.load_run(broken).rho - nb.load_run(whole).rho).max()
    return f"{propagator}: {kills} kills, max Δρ {difference:.0e}"


if __name__ == "__main__":
    for name in RUNS:
        print(trial(name, Path(sys.argv[1]), random.Random(0)), flush=True)
