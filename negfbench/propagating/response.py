"""The response to a kick, as a curve and as lines."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..inputs.schedule import GAUSSIAN_REACH
from ..model.validation import Array
from .fourier import fourier, window, window_width
from .lines import line_table, resolved
from .poles import Poles, drifts, fit_poles, grows

# Past this frequency times its width, a kick is too weak to divide by.
REACH_OF_A_KICK = 2.5
# S(0) against the highest peak. At this share, the window spreads a line over half of its energy either way.
MOST_AT_ZERO = 0.2
# Of the strongest line.
MOST_EMISSION = 0.02
GO_ON = "take more steps"


class Doubt(NamedTuple):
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
    """Of the eigenvalues of O."""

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

    def doubt(self) -> Doubt | None:
        """Return the first reason not to trust the lines."""
        if self.is_absent:
            return Doubt("the kick excites nothing", "try another operator, such as the position in another direction")
        spectrum = self.curve[1]
        if len(self._free[1]) < 3 or spectrum[0] > MOST_AT_ZERO * spectrum.max() > 0:
            cause = f"the run ends only {self.delays[-1]:.3g} after the kick, too soon for a spectrum"
            return Doubt(f"{cause}, as its lowest line reaches to ω = 0", GO_ON)
        if grows(self._free[1]):
            cause = "the response grows, so the state is unstable and its lines are not to be trusted"
            return Doubt(cause, "end earlier", is_unstable=True)
        if drifts(self._free[1], self.spacing, self._poles):
            return Doubt("the response drifts, or has a line that is too slow for this run", GO_ON)
        # A line from beyond the highest frequency of the points comes back with the opposite sign.
        (energies, strengths, *_), highest = resolved(self.lines).T, np.pi / self.spacing
        if (strengths[energies > highest / 2] < 0).any():
            return Doubt(f"lines above ω = {highest:.3g} fold back into the spectrum", "take a smaller dt or stride")
        if -strengths.min(initial=0) > MOST_EMISSION * strengths.max(initial=0):
            cause = "a line has a negative strength, so the state is excited, or else unstable and not to be trusted"
            return Doubt(cause, is_unstable=True)
        return None

    @property
    def is_absent(self) -> bool:
        """An operator that commutes with the state leaves only the error of the steps."""
        return bool(np.abs(self._alpha[1]).max() <= 1e-5 * self.spread**2 or not self.spread)

    def width_doubts(self) -> list[str]:
        z, amplitudes, *_ = self._poles
        if len(z) and abs(z[np.abs(amplitudes).argmax()].real) * self.width > REACH_OF_A_KICK and not self.is_absent:
            return [f"a kick of width {self.width:g} reaches only ω = {REACH_OF_A_KICK / self.width:.3g}; narrow it"]
        return []
