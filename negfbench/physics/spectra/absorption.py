"""The absorption spectrum: the linear response of an operator to a kick with that operator."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import finite_number
from ...errors import InputError, PhysicsWarning
from ...model.interactions import level_spread
from ...model.validation import Array, hermitian_matrix
from ..inputs.schedule import GAUSSIAN_REACH
from ..trajectory import (
    UNPHYSICAL,
    Trajectory,
    is_physical,
    require_reference_of,
    require_run,
    solver_label,
    unlike_but_for_kick,
)
from .lines import (
    Lines,
    Poles,
    drifts,
    fit_poles,
    fourier,
    grows,
    line_table,
    mostly_unresolved,
    no_lines,
    resolved,
    window,
    window_width,
)

# Past this frequency times its width, a kick is too weak to divide by.
REACH_OF_A_KICK = 2.5
# S(0) against the highest peak. At this share, the window spreads a line over half of its energy either way.
MOST_AT_ZERO = 0.2
# Of the strongest line.
MOST_EMISSION = 0.02
GO_ON = "take more steps"

# The share of the response that other motion, or the error of the steps, may make up.
CONTAMINATION = 0.02
# A step's error is held to this share of what the kick does to ρ, unless a tolerance is given.
TOLERANCE_PER_KICK = 2e-5
FINEST_TOLERANCE = 1e-14
# The strength of a kick times the fluctuation of its operator.
STRONGEST_KICK = 0.05


class SpectrumDoubt(NamedTuple):
    cause: str
    mend: str = ""
    is_unstable: bool = False
    """Whether a ground state could not respond like this."""

    def __str__(self) -> str:
        return f"{self.cause}; {self.mend}".removesuffix("; ")


@dataclass(frozen=True, kw_only=True)
class Response:
    """⟨O⟩ at even times from 0 on, with the kick exp(−i strength · O) at `time`, spread over a Gaussian of `width`.

    In linear response, α(t) = −δ⟨O⟩(time + t) / strength = Σ_n f_n sin(ω_n t) / ω_n, with the oscillator strengths f_n.
    """

    values: Array
    spacing: float
    strength: float
    time: float
    width: float
    spread: float
    """The spread of the eigenvalues of O."""

    @property
    def delays(self) -> Array:
        return self.spacing * np.arange(len(self.values)) - self.time

    @cached_property
    def _alpha(self) -> tuple[Array, Array]:
        """The delays and α, from just before the kick."""
        first = max(0, int(np.searchsorted(self.delays, -GAUSSIAN_REACH * self.width, side="right")) - 1)
        return self.delays[first:], (self.values[first] - self.values[first:]) / self.strength

    @cached_property
    def curve(self) -> tuple[Array, Array]:
        """ω and S(ω) = (2/π) ∫ dt α′(t) w(t) cos ωt, taken by parts.

        The window w acts on α′, so each line becomes a Gaussian about its own ω_n. The kick's width τ weakens it by
        exp(−ω_n²τ²/2). That is the same as a factor in ω and a stretch of the axis by 1 + σ²τ², which are both undone.
        """
        delays, alpha = self._alpha
        windowed, sigma = alpha * window(delays / delays[-1]), window_width(delays[-1])
        omega, transform = fourier(windowed, self.spacing, delays[0])
        _, of_slope = fourier(sigma**2 * delays * windowed, self.spacing, delays[0])
        kept = (omega >= 0) & (omega * self.width < REACH_OF_A_KICK)
        omega, spectrum = omega[kept], 2 / np.pi * (omega * transform.imag + of_slope.real)[kept]
        stretch = 1 + (sigma * self.width) ** 2
        return omega / stretch, spectrum * np.sqrt(stretch) * np.exp((omega * self.width) ** 2 / (2 * stretch))

    @cached_property
    def _free(self) -> tuple[Array, Array]:
        """The delays and α once the kick is over."""
        delays, alpha = self._alpha
        is_over = delays >= GAUSSIAN_REACH * self.width
        return delays[is_over], alpha[is_over]

    @cached_property
    def _poles(self) -> Poles:
        return fit_poles(self._free[1], self.spacing)

    @cached_property
    def lines(self) -> Array:
        """The table of lines. A pole a exp(−iωt) of α has f = −2iωa."""
        kept = (self._poles.z.real > 0) & (self._poles.z.real * self.width < REACH_OF_A_KICK) & (not self.is_absent)
        z, amplitudes, z_errors, amplitude_errors = (each[kept] for each in self._poles)
        omega, late = z.real, next(iter(self._free[0]), 0.0)
        factors = -2j * omega * np.exp(1j * omega * late + (omega * self.width) ** 2 / 2)
        errors = np.abs(factors) * (amplitude_errors + np.abs(amplitudes) * np.abs(z.imag) * late)
        return line_table(omega, factors * amplitudes, z_errors, errors)

    def doubt(self) -> SpectrumDoubt | None:
        """Return the first reason not to trust the lines."""
        if self.is_absent:
            return SpectrumDoubt(
                "the kick excites nothing", "try another operator, such as the position in another direction"
            )
        spectrum = self.curve[1]
        if len(self._free[1]) < 3 or spectrum[0] > MOST_AT_ZERO * spectrum.max() > 0:
            cause = f"the run ends only {self.delays[-1]:.3g} after the kick, too soon for a spectrum"
            return SpectrumDoubt(f"{cause}, as its lowest line reaches to ω = 0", GO_ON)
        if grows(self._free[1]):
            cause = "the response grows, so the state is unstable and its lines are not to be trusted"
            return SpectrumDoubt(cause, "end earlier", is_unstable=True)
        if drifts(self._free[1], self.spacing, self._poles):
            return SpectrumDoubt("the response drifts, or has a line that is too slow for this run", GO_ON)
        # A line from beyond the highest frequency of the points comes back with the opposite sign.
        (energies, strengths, *_), highest = resolved(self.lines).T, np.pi / self.spacing
        if (strengths[energies > highest / 2] < 0).any():
            return SpectrumDoubt(
                f"lines above ω = {highest:.3g} fold back into the spectrum", "take a smaller dt or stride"
            )
        if -strengths.min(initial=0) > MOST_EMISSION * strengths.max(initial=0):
            cause = "a line has a negative strength, so the state is excited, or else unstable and not to be trusted"
            return SpectrumDoubt(cause, is_unstable=True)
        return None

    @property
    def is_absent(self) -> bool:
        """Whether there is no response. An operator that commutes with the state leaves only the error of the steps."""
        return bool(np.abs(self._alpha[1]).max() <= 1e-5 * self.spread**2 or not self.spread)

    def width_doubts(self) -> list[str]:
        z, amplitudes, *_ = self._poles
        if len(z) and abs(z[np.abs(amplitudes).argmax()].real) * self.width > REACH_OF_A_KICK and not self.is_absent:
            return [f"a kick of width {self.width:g} reaches only ω = {REACH_OF_A_KICK / self.width:.3g}; narrow it"]
        return []


def absorption_spectrum(
    run: Trajectory,
    operator: ArrayLike,
    strength: float,
    time: float = 0.0,
    width: float = 0.0,
    *,
    reference: Trajectory | None = None,
) -> tuple[Array, Array]:
    """Return ω and the dipole strength S(ω) = (2ω/π) Im α(ω) after the kick exp(−i strength · operator).

    α(ω) = −∫ dt e^(iωt) δ⟨O⟩(time + t) / strength. δ⟨O⟩ is the difference from `reference`, the same run without the
    kick. That is needed unless ⟨O⟩ would have stood still, and there is a warning where it plainly would not. A kick
    that was spread over a Gaussian of some `width` is divided out. Each line becomes a Gaussian about its own energy,
    whose width is 4 / (the time after the kick) and whose area is its oscillator strength.

    >>> dimer = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    >>> x = np.diag([-0.5, 0.5])
    >>> run = nb.propagate(dimer, nb.equilibrium(dimer, "exact"), 0.1, 300, "exact", kick=0.001 * x)
    >>> omega, spectrum = nb.absorption_spectrum(run, x, 0.001)
    >>> print(omega[spectrum.argmax()].round(2))
    2.56
    """
    response, doubts = _checked_response(run, operator, strength, time, width, reference)
    _warn([] if response.is_absent else doubts)
    return response.curve


def absorption_lines(
    run: Trajectory,
    operator: ArrayLike | None = None,
    strength: float | None = None,
    time: float = 0.0,
    width: float = 0.0,
    *,
    reference: Trajectory | None = None,
) -> Lines:
    """Return the energies and oscillator strengths of the lines in `absorption_spectrum`, for the same arguments.

    They are fitted to the response in time, which resolves far more than the curve does.

    The `operator`, `strength`, `time`, `width` and `reference` describe the kick of the `run`. A run from `run_case`
    knows its lines and needs none of them. The result also has `energy_errors`, `strength_errors`, `unresolved` and
    `plot()`.

    >>> dimer = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    >>> x = np.diag([-0.5, 0.5])
    >>> run = nb.propagate(dimer, nb.equilibrium(dimer, "exact"), 0.1, 300, "exact", kick=0.001 * x)
    >>> energies, strengths = nb.absorption_lines(run, x, 0.001)
    >>> print(energies.round(4), strengths.round(3))
    [2.5616] [1.94]
    """
    if operator is None or strength is None:
        return _stored_lines(require_run(run), operator is None and strength is None)
    response, doubts = _checked_response(run, operator, strength, time, width, reference)
    table = response.lines if is_physical(run) and (reference is None or is_physical(reference)) else no_lines()
    _warn(doubts or mostly_unresolved(table))
    return Lines(kind="absorption", table=table, curve=response.curve, label=solver_label(run.settings))


def _stored_lines(run: Trajectory, are_asked_for: bool) -> Lines:
    if not are_asked_for or "absorption_lines" not in run.observables:
        raise InputError("give the kick's operator and strength; only a case file's one spectrum needs neither")
    omega, values = run.observables.get("absorption", np.zeros((1, 2))).T
    table = run.observables["absorption_lines"]
    return Lines(kind="absorption", table=table, curve=(omega, values), label=solver_label(run.settings))


def _checked_response(
    run: Trajectory, operator: ArrayLike, strength: float, time: float, width: float, reference: Trajectory | None
) -> tuple[Response, list[str]]:
    """Return the response and its doubts. A fault of the input comes first, as it explains any odd response."""
    require_run(run)
    if not finite_number("strength", strength) or (run.times > finite_number("time", time)).sum() < 3:
        raise InputError("a spectrum needs a kick that is not zero, and at least three points of the run after it")
    if finite_number("width", width) < 0:
        raise InputError(f"width must not be negative, got {width!r}")
    matrix, values = hermitian_matrix("operator", operator, run.rho.shape[1]), run.expectation(operator)
    if reference is not None:
        values = values - _matching(reference, run).expectation(matrix)[: len(values)]
    spacing, spread = float(run.times[1]), level_spread(matrix)
    response = Response(values=values, spacing=spacing, strength=strength, time=time, width=width, spread=spread)
    if not all(is_physical(each) for each in (run, reference) if each):
        return response, [UNPHYSICAL]
    doubts = kick_doubts(run, spacing, matrix, strength) + response.width_doubts()
    if reference is not None:
        doubts = doubts or kick_doubts(reference, spacing, matrix, strength)
        reach = GAUSSIAN_REACH * max(width, run.settings["dt"])
        if spread and (
            cause := unlike_but_for_kick(run, reference, abs(strength) * spread, time - reach, time + reach)
        ):
            doubts.append(f"the reference should be the same run without the kick, but {cause}")
    elif not doubts and not response.is_absent and _moves_without_kick(run, response, matrix):
        doubts.append(
            "the state moves without the kick too, and that motion is divided by the kick's strength; "
            "repeat the run without the kick, and pass it as `reference`"
        )
    return response, doubts or ([str(doubt)] if (doubt := response.doubt()) else [])


def _warn(doubts: list[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, PhysicsWarning, stacklevel=3)


def tolerance_for(operator: Array, strength: float) -> float:
    """Return a tolerance for each step that is small beside the response to this kick."""
    return max(FINEST_TOLERANCE, float(f"{TOLERANCE_PER_KICK * abs(strength) * level_spread(operator):.1g}"))


def kick_doubts(run: Trajectory, spacing: float, operator: Array, strength: float) -> list[str]:
    """Return what is wrong with the kick's strength, or with the spacing of the points.

    The kick lifts about (strength · σ)² electrons, where σ² = ½ tr |[O, ρ]|² for each spin is the fluctuation of O.
    """
    found, settings, rho = [], run.settings, run.rho[0]
    sigma = np.linalg.norm(operator @ rho - rho @ operator) * np.sqrt(run._capacity / 2)
    if abs(strength) * sigma > STRONGEST_KICK:
        found.append(
            "the kick is too strong for a linear response, so it adds lines of its own and changes the strengths; "
            f"take a strength of {0.1 * STRONGEST_KICK / sigma:.1g} or less"
        )
    # Runs from the first release do not say how fast they move.
    if spacing * (frequency := settings.get("fastest_frequency", 0.0)) > np.pi:
        mend = "keep more steps (stride)" if spacing > 1.5 * settings["dt"] else "take a smaller dt"
        found.append(
            f"points {spacing:g} apart reach only ω = {np.pi / spacing:.3g}, so lines up to ω = {frequency:.3g} "
            f"fold back into the spectrum; {mend}"
        )
    tolerance = settings.get("options", {}).get("tolerance")
    noise = max(tolerance, 1e-15) if isinstance(tolerance, int | float) else 1e-15
    if (effect := abs(strength) * level_spread(operator)) and 10 * noise > CONTAMINATION * effect:
        finer = f", or set tolerance = {tolerance_for(operator, strength):g}" if noise > FINEST_TOLERANCE else ""
        found.append(f"the response to so weak a kick is lost in the error of the steps; kick harder{finer}")
    return found


def _matching(reference: Trajectory, run: Trajectory) -> Trajectory:
    require_run(reference, "reference")
    points = len(run.times)
    if len(reference.times) < points or not np.allclose(reference.times[:points], run.times, rtol=1e-9, atol=0):
        raise InputError("the reference must have the times of the run: the same dt and stride, and no fewer steps")
    if reference.rho.shape[1:] != run.rho.shape[1:]:
        raise InputError("the reference must be a run of the same system, without the kick")
    require_reference_of(run, reference)
    return reference


def _moves_without_kick(run: Trajectory, response: Response, operator: Array) -> bool:
    """Return whether ⟨O⟩ shows more than a response. Symmetry may keep it still while the rest of ρ moves."""
    strength, onset, spectrum = response.strength, response.time - GAUSSIAN_REACH * response.width, response.curve[1]
    change = np.abs(response.values - response.values[0])
    before = (run.times <= onset) & (run.times >= onset / 2)
    if (
        onset > 0
        and before.any()
        and np.ptp(response.values[before]) > CONTAMINATION * np.ptp(response.values[run.times >= onset])
    ):
        return True
    # The kick alone changes ρ by about this much, at most.
    effect = abs(strength) * level_spread(operator)
    if (
        np.abs(run.rho[:: max(1, len(run.rho) // 250)] - run.rho[0]).max() <= 2 * effect
        and np.ptp(run.correlation_energy) < 1e-9 * run.settings.get("fastest_frequency", 1.0) + 1e-300
    ):
        return False
    # A response is bounded by the fluctuation of O, and a ground state only absorbs.
    rho = run.rho[0]
    fluctuation = np.trace(operator @ rho @ operator @ (np.eye(len(rho)) - rho)).real
    too_large = change.max() > 20 * abs(strength) * fluctuation + 1e-12
    return bool(too_large or -spectrum.min() > CONTAMINATION * spectrum.max())
