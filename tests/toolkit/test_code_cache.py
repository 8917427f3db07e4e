import json
from pathlib import Path

import pytest

from helpers import fake_plugin, negfbench, python

HELPERS = """
import numpy as np
from numba.extending import intrinsic, register_jitable
from numba import types
from negfbench.toolkit import jit
import constants

TABLE = np.array([constants.ENTRY])

@jit()
def compiled(x): return x + 1000

@register_jitable
def jitable(x): return x + 20000 + TABLE[0]

def emit(context): return context.get_constant(types.int64, 300000)

@intrinsic
def generated(typing): return types.int64(), lambda context, builder, signature, arguments: emit(context)

def stub(x): pass
"""
OVERLOADS = """
from numba.extending import overload
from helpers_of_mine import stub

@overload(stub)
def _(x): return lambda x: 4000000
"""
MAIN = """
import constants, helpers_of_mine, overloads
from constants import IMPORTED
from helpers_of_mine import generated, jitable, stub
from negfbench.toolkit import jit

@jit()
def total(x): return helpers_of_mine.compiled(jitable(x)) + generated() + stub(x) + IMPORTED + constants.DOTTED

print(total(0), sum(total.stats.cache_hits.values()))
"""
SOURCES = {
    "helpers_of_mine": HELPERS,
    "overloads": OVERLOADS,
    "main": MAIN,
    "constants": "IMPORTED, DOTTED, ENTRY = 1, 20, 300",
}


def total(**environment):
    done = python("main.py", env={"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": "cache", **environment})
    assert done.returncode == 0, done.stderr
    return tuple(map(int, done.stdout.split()))


@pytest.fixture
def sources():
    for name, text in SOURCES.items():
        Path(f"{name}.py").write_text(text)
    assert total() == (4321321, 0)


def test_an_edit_anywhere_is_noticed_and_none_is_not(sources):
    expected = 4321321
    assert total() == (expected, 1)
    for name, old, new in [
        ("helpers_of_mine", 1000, 2000),
        ("helpers_of_mine", 300000, 500000),
        ("overloads", 4000000, 5000000),
        ("constants", 300, 400),
    ]:
        path, expected = Path(f"{name}.py"), expected + new - old
        path.write_text(path.read_text().replace(f" {old}", f" {new}"))
        assert total() == (expected, 0)


def test_processors_that_share_a_folder_keep_their_own_code_and_damage_is_mended(sources):
    assert [total(NUMBA_CPU_NAME="generic")[1], total()[1], total(NUMBA_CPU_NAME="generic")[1]] == [0, 1, 1]
    for path in Path("cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert total() == (4321321, 0)


def test_the_tuned_kernel_depends_on_the_simd_module_and_on_nothing_that_varies():
    script = """
import importlib, sys, negfbench as nb
from negfbench.toolkit import code_cache, simd
general = importlib.import_module(".general", nb.kernels()["gemm"].factory.__module__)
functions = [each for each in vars(general).values() if hasattr(each, "py_func")]
for _ in range(2):
    print([code_cache.code_digest(each) for each in functions])
    nb.self_energy(nb.toolkit.sample_interaction("general", 6))
simd.FUSE = ()
print([code_cache.code_digest(each) for each in functions])
"""
    first, second = (python("-c", script, env={"PYTHONHASHSEED": seed}).stdout.splitlines() for seed in "12")
    assert first[0] == first[1] == second[0] != first[2]


def test_check_runs_the_code_that_a_run_would(tmp_path):
    """numba's own cache, which would go stale, is used by neither."""
    source = """
        import numba, negfbench as nb
        from my_helper import factor

        @numba.njit(cache=True)
        def loop(U, G, Gbar):
            return factor() * U[:, None] * U * G * G * Gbar.transpose(0, 2, 1)

        @nb.hookimpl
        def negfbench_self_energy_kernels():
            return [nb.Kernel(name="own", kinds="diagonal", factory=lambda i: lambda G, Gbar: loop(i.U, G, Gbar))]
    """
    fake_plugin(site := tmp_path / "site", "own", source)
    use = "import negfbench as nb; print(nb.self_energy(nb.Diagonal([1]), 'own')([[1]], [[1]]).real.item())"
    for factor in ("2.00", "1"):
        (site / "my_helper.py").write_text(f"import numba\n@numba.njit\ndef factor(): return {factor}")
        used = float(python("-c", use, site=site).stdout)
    assert json.loads(negfbench("check", "--kernels", "own", "--json", site=site).stdout)["ok"] and used == 1


def test_a_type_that_a_helper_declares_counts():
    Path("helper.py").write_text("from precision import *\n@jit(real(real))\ndef same(x): return x")
    Path("main.py").write_text(
        "from helper import jit, same\n@jit()\ndef f(): return same(0.1)\nprint(int(f() == 0.1))"
    )
    for bits in (32, 64):
        Path("precision.py").write_text(f"from negfbench.toolkit import jit\nfrom numba import float{bits} as real")
        assert total() == (bits == 64,)


LATE_SYMBOL = """
import ctypes, sys
from llvmlite.binding import add_symbol
from numba import int64, types
from numba.core.cpu import CPUContext
from negfbench.toolkit import jit

load = CPUContext.load_additional_registries
address = ctypes.cast(ctypes.CDLL(None).labs, ctypes.c_void_p).value
CPUContext.load_additional_registries = lambda context: (add_symbol("absolute", address), load(context))
absolute = types.ExternalFunction("absolute", int64(int64))

@jit()
def f(x): return {body}

print(f(-7), sum(f.stats.cache_hits.values()), int("numba.np.arraymath" in sys.modules))
"""


@pytest.mark.parametrize(("body", "needs_compiler"), [("-x", False), ("absolute(x)", True)])
def test_stored_code_loads_the_compiler_only_if_it_calls_into_it(body, needs_compiler):
    Path("main.py").write_text(LATE_SYMBOL.format(body=body))
    assert (total(), total()) == ((7, 0, True), (7, 1, needs_compiler))


ROUNDABOUT = """
import importlib, os
from numba import njit
from negfbench.toolkit import jit

def made_lazily():
    import lazy
    return jit()(lambda: lazy.value())

def constant(value): return njit(lambda: value)

def load():
    global late
    from loaded import value as late

@njit
def one(): return 1

@njit
def two(): return 2

load()
named = importlib.import_module("by_name")
closed, chosen = constant(int(os.environ["CLOSED"])), [one, two][int(os.environ["CHOSEN"]) - 1]

@jit()
def by_name(): return named.value()

@jit()
def by_closure(): return closed()

@jit()
def by_global(): return late()

@jit(fastmath={'contract', 'reassoc', 'nsz', 'arcp'})
def by_choice(): return chosen()

functions = made_lazily(), by_name, by_global, by_closure, by_choice
print(*(each() for each in functions), sum(sum(each.stats.cache_hits.values()) for each in functions))
"""


def test_a_helper_counts_however_it_was_imported_or_chosen():
    def write(value):
        for name in ("lazy", "by_name", "loaded"):
            Path(f"{name}.py").write_text(f"import numba\nvalue = numba.njit(lambda: {value})")

    Path("main.py").write_text(ROUNDABOUT)
    write(1)
    assert total(CLOSED="1", CHOSEN="1", PYTHONHASHSEED="1") == (1, 1, 1, 1, 1, 0)
    assert total(CLOSED="1", CHOSEN="1", PYTHONHASHSEED="2") == (1, 1, 1, 1, 1, 5)
    assert total(CLOSED="2", CHOSEN="2")[:5] == (1, 1, 1, 2, 2)
    write(2)
    assert total(CLOSED="1", CHOSEN="1")[:5] == (2, 2, 2, 1, 1)
