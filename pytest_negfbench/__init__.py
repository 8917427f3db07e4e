"""negfbench's conformance checks as a pytest plugin.

A test that takes the fixture `negfbench_check` runs once per check. This package stands apart from negfbench so
that pytest runs in other projects import nothing heavy.
"""

from collections.abc import Callable
from functools import partial

import pytest


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "negfbench(*names): limit negfbench_check to these kernels or propagators")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "negfbench_check" in metafunc.fixturenames:
        from negfbench.measuring.conformance import checks_by_name

        marker = metafunc.definition.get_closest_marker("negfbench")
        checks = checks_by_name(marker.args if marker else ())
        ids = [f"{check.plugin}-{check.name.replace(' ', '-')}" for check in checks]
        metafunc.parametrize("negfbench_check", [partial(_skip_if_declined, check.run) for check in checks], ids=ids)


def _skip_if_declined(check: Callable[[], str]) -> str:
    from negfbench import Unsupported

    try:
        return check()
    except Unsupported as reason:
        pytest.skip(str(reason))
