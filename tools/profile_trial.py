"""Count how often `versus --profile` names a planted slowdown first: python tools/profile_trial.py --help

The kernel has five functions that take equally long. In NEW, one of them does a tenth more work, so the call is 2 %
slower. Each trial plants it in the next function.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

NAMES = ("alpha", "beta", "kappa", "delta", "omega")
WORK = 1000

BENCHMARK = """
import negfbench as nb
nb.register(nb.Benchmark(name="trial", inputs=lambda n, rng: (rng.random(n),), reference=lambda x: x, sizes=[4]))
"""
# Each function iterates a map, so that no compiler can shorten it, and none changes the result.
PYTHON_FUNCTION = """
def {name}(y):
    for _ in range({work}):
        y = 3.{digit}9 * y * (1 - y)
    return y
"""
PYTHON_KERNEL = """
def trial(x):
    y = float(x[0])
    {calls}
    return x + (y > 2)
"""
FORTRAN_FUNCTION = """
subroutine {name}(y)
  real(8) :: y
  integer :: i
  do i = 1, 50 * {work}
    y = 3.{digit}9d0 * y * (1 - y)
  end do
end subroutine
"""
FORTRAN_KERNEL = """
module parts
contains
{functions}
end module

subroutine negfbench_trial(n, x, out) bind(C)
  use parts
  integer, value :: n
  real(8) :: x(n), out(n), y
  y = x(1)
  {calls}
  out = x + merge(1, 0, y > 2)
end subroutine
"""


def source(language: str, slowed: str | None, slowdown: float) -> str:
    template = PYTHON_FUNCTION if language == "python" else FORTRAN_FUNCTION
    works = [round(WORK * (1 + slowdown * (name == slowed))) for name in NAMES]
    functions = "".join(template.format(name=name, work=works[n], digit=5 + n) for n, name in enumerate(NAMES))
    if language == "python":
        return functions + PYTHON_KERNEL.format(calls="; ".join(f"y = {name}(y)" for name in NAMES))
    return FORTRAN_KERNEL.format(functions=functions, calls="; ".join(f"call {name}(y)" for name in NAMES))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("language", choices=["python", "fortran"])
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--slowdown", type=float, default=0.1, help="of the one function (default: %(default)s)")
    given = parser.parse_args()
    ending, named, longest = ".py" if given.language == "python" else ".f90", 0, 0.0
    for trial in range(given.trials):
        slowed, start = NAMES[trial % len(NAMES)], time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "benchmark.py").write_text(BENCHMARK)
            Path(folder, f"old{ending}").write_text(source(given.language, None, 0))
            Path(folder, f"new{ending}").write_text(source(given.language, slowed, given.slowdown))
            words = f"versus ./old{ending} ./new{ending} --benchmark ./benchmark.py --profile --json".split()
            done = subprocess.run([sys.executable, "-m", "negfbench", *words], cwd=folder, stdout=subprocess.PIPE)
        found, seconds = json.loads(done.stdout), time.monotonic() - start
        (workload,), first = found["workloads"], found["causes"][0]
        named, longest = named + (first["name"] == slowed), max(longest, seconds)
        change = f"{first['change'] / first['old_seconds']:+.1%} ± {first['error'] / first['old_seconds']:.1%}"
        print(
            f"{slowed}: {workload['ratio']} {workload['verdict']}, {first['name']} {change}, {seconds:.0f} s",
            flush=True,
        )
    print(f"It was named first in {named} of {given.trials} trials, of which the longest took {longest:.0f} s.")


if __name__ == "__main__":
    main()
