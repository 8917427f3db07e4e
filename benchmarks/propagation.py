"""Whole runs of the paper's cases, shortened."""

from functools import partial

from .working_tree import declared_names

SIZE = 6
STEPS = {"hubbard": 200, "ohno": 150, "methane": 60}


class _Run:
    version = "1"
    timeout = 180
    number = 1
    rounds = 1
    repeat = (5, 5, 10.0)
    warmup_time = 0

    def prepare(self, name: str, size: int, steps: int, propagator: str, kernel: str | None) -> None:
        import negfbench as nb

        if name not in nb.cases() or propagator not in nb.propagators() or kernel not in (None, *nb.kernels()):
            raise NotImplementedError("this commit lacks the case, propagator or kernel")
        case = nb.cases()[name]
        setup = case.build(size)
        if kernel and setup.system.interaction.kind not in nb.kernels()[kernel].kinds:
            raise NotImplementedError(f"{kernel} does not take this interaction")
        run = partial(nb.propagate, setup.system, setup.rho0, case.dt, propagator=propagator, kernel=kernel)
        run(steps=1)
        self.run = partial(run, steps=steps)


class Propagators(_Run):
    params = (declared_names("Propagator"), list(STEPS))
    param_names = ("propagator", "case")

    def setup(self, propagator: str, case: str) -> None:
        self.prepare(case, SIZE, STEPS[case], propagator, None)

    def time_run(self, propagator: str, case: str) -> None:
        self.run()


class PaperSize(_Run):
    """gkba at the paper's N_b = 10, on the baseline and on the tuned kernel."""

    params = (["einsum", "gemm"], list(STEPS))
    param_names = ("kernel", "case")

    def setup(self, kernel: str, case: str) -> None:
        self.prepare(case, 10, STEPS[case] // 2, "gkba", kernel)

    def time_gkba(self, kernel: str, case: str) -> None:
        self.run()
