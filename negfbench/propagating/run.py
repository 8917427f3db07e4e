"""A run as users get it, which can be saved and plotted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING

from ..arguments import listed
from ..display import as_html
from ..host.files import user_path
from ..host.outputs import saving
from .line_tables import line_tables
from .run_file import holds_run, read_run, rewrite_run
from .trajectory import Trajectory, require_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Run(Trajectory):
    """ρ, per spin or of spin orbitals, and the energies on the time grid, t = 0 first.

    - `times`: From 0 on, in inverse units of energy.
    - `rho`: As [t, i, j].
    - `energy`: The total at each time, in the unit of the system's h.
    - `correlation_energy`: Its part beyond the mean field.
    - `settings`: How the run was made: propagator, kernel, dt, steps, options and wall time.
    - `extras`: Further results of the propagator, such as the two-time Green's function of kbe.
    - `observables`: What `negfbench run` and `run_case` derive from it: occupations, operators, spectra and their
      lines.
    - `physics`: The problem that it belongs to, in few numbers.
    """

    def _repr_html_(self) -> str:
        return super()._repr_html_() + as_html(line_tables([self]))

    def save(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write the HDF5 file `path`, for `load_run`. Only `force` replaces a file.

        The file has a checkpoint only if it held this very run with one.
        """
        is_shared = self.settings.get("ranks", 1) > 1
        with saving(path, force, partial(holds_run, run=self) if is_shared else None) as target:
            rewrite_run(self, target)

    def plot(self, what: str = "all", *, beside: "Run | Sequence[Run] | None" = None) -> "Figure":
        """A matplotlib figure of any spectra with their lines, and of occupations, energies and operators in time.

        `what` chooses a part: "time", "absorption" or "spectral_function". The runs `beside` it are overlaid.
        """
        from .run_figure import run_figure

        return run_figure([self, *(require_run(each, "beside") for each in listed(beside))], what)


def load_run(path: str | PathLike[str]) -> Run:
    """Read the file at `path`, which `Run.save` or `negfbench run` wrote, or which a run is still writing.

    >>> nb.run_case("hubbard", size=2, steps=10).save("run.h5")
    >>> nb.load_run(path="run.h5").rho.shape
    (11, 2, 2)
    """
    return Run(**read_run(user_path(path)))
