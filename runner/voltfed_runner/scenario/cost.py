"""The scenario's ``[cost]`` table."""

from typing import Literal

from pydantic import Field

from voltfed_runner.scenario.base import Section
from voltfed_runner.scenario.series import OwnPart, Series


class Cost(Section):
    """What the network's power costs, beside the devices' own costs."""

    energy_price: Series = 0.0
    """Of a kWh imported at the source: a number, a list by load step, or a table naming a file."""
    loss_price: Series = 0.0
    """Of a kWh lost in lines and transformers, given in the same ways."""
    demand_charge: float = Field(default=0.0, ge=0, le=1e12, strict=True)
    """Of a kW of the highest import in a time series."""
    fairness: Literal["equal", "proportional", "efficient"] | None = None
    """How curtailment and shedding are shared out, in place of the devices' weights: the least
    largest share lost, the largest sum of log(kW), or the least total."""
    own: tuple[OwnPart, ...] = ()
