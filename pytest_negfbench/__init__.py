"""negfbench's conformance checks as a pytest plugin.

A test that takes the fixture `negfbench_check` runs once per check. This package stands apart from negfbench so
that pytest runs in other projects import nothing heavy.
"""

from collections.abc import Callable
from functools import partial

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    text = "limit negfbench_check to this benchmark, a name or a .py file, in tests that have no marker"
    parser.addoption("--negfbench-benchmark", metavar="BENCHMARK", help=text)


def pytest_configure(config: pytest.Config) -> None:
    text = "limit negfbench_check to these kernels, propagators or benchmarks"
    config.addinivalue_line("markers", f"negfbench(*names, benchmark=None): {text}")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "negfbench_check" in metafunc.fixturenames:
        from negfbench.suites.pytest_checks import checks_by_name

        marker = metafunc.definition.get_closest_marker("negfbench")
        if marker:
            checks = checks_by_name(marker.args, **marker.kwargs, isolated=True)
        else:
            checks = checks_by_name((), metafunc.config.getoption("negfbench_benchmark", None), isolated=True)
        words = [dict.fromkeys([check.benchmark, check.plugin, check.name.replace(" ", "-")]) for check in checks]
        ids = ["-".join(filter(None, each)) for each in words]
        metafunc.parametrize("negfbench_check", [partial(_skip_if_declined, check.run) for check in checks], ids=ids)


def _skip_if_declined(check: Callable[[], str]) -> str:
    from negfbench import Unsupported

    try:
        return check()
    except Unsupported as reason:
        pytest.skip(str(reason))
