"""The checkpoint of an adaptive run. Stored runs hold these names, so they stay."""

from collections.abc import Mapping

import numpy as np

from ..model.validation import Array
from .adams import SLOTS
from .adams_march import AdamsMarch
from .step_control import StepControl


def checkpoint(march: AdamsMarch, control: StepControl) -> dict[str, Array]:
    """Past sources are as large as the integral, so only their arguments are stored."""
    return {
        "clock": np.array([march.t, control.step, march.newest]),
        "past_steps": np.array(march.past_steps),
        "y": march.y,
        "rates": march.rates,
        "source_times": march.source_times,
        "source_states": march.source_states,
        "integral": march.team.concatenate(march.slab),
    }


def restore(march: AdamsMarch, control: StepControl, saved: Mapping[str, Array]) -> None:
    march.t, control.step, newest = saved["clock"].tolist()
    march.newest, march.past_steps = int(newest), tuple(saved["past_steps"].tolist())
    march.y, march.rates[:] = saved["y"].copy(), saved["rates"]
    if march.integral:
        march.slab[:] = saved["integral"][march.integral.rows]
        for slot in range(SLOTS):
            march.evaluate_source(slot, float(saved["source_times"][slot]), saved["source_states"][slot])
