"""Check every installed plugin: pytest --pyargs pytest_negfbench"""

from collections.abc import Callable


def test_conformance(negfbench_check: Callable[[], str]) -> None:
    negfbench_check()
