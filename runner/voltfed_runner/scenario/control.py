"""The scenario's ``[control]``, ``[links]`` and ``[meters]`` tables."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from voltfed_runner.scenario.base import Name, Positive, Seconds, Section

MOST_ROUNDS = 10_000_000


class Control(Section):
    """The control method."""

    method: Literal["newton", "primal-dual", "none", "volt-var", "volt-watt", "volt-var-watt"] = (
        "newton"
    )
    """The last three are local IEEE 1547 curves on the PV devices, with no controllers."""
    gradient: Literal["exact", "improved", "linear"] = "exact"
    """The last two are the paper's."""
    voltages: Literal["measured", "model"] = "measured"
    """Act on the grid's voltages, or on those of the lossless linear model."""
    max_rounds: int | None = Field(default=None, ge=1, le=MOST_ROUNDS, strict=True)
    """Of a snapshot. Default: 50 for newton, 2000 for primal-dual, more over imperfect links."""
    iterations: int | None = Field(default=None, ge=1, le=MOST_ROUNDS, strict=True)
    """Newton: the most iterations in a round. Default: as many as the links allow."""
    period: Seconds = Field(default=1.0, ge=1e-3)
    """Simulated time from one round to the next."""
    horizon: Seconds | None = Field(default=None, gt=0)
    """Plan this far ahead at each load step of a time series. Without it, one step at a time."""
    model: Path | None = None
    """The master file of the model that the controllers believe. Default: the grid's own."""
    block_taps: bool = True
    """Stop a regulator from moving towards a limit that binds below it."""
    step_primal: Positive | None = None
    """Primal-dual: the paper's sigma_u. Chosen automatically if not given."""
    step_dual: Positive | None = None
    """Primal-dual: the paper's sigma_mu, for powers in W and squared voltages in V^2."""
    epsilon: float = Field(default=0.0, ge=0, strict=True)
    """Primal-dual: the duals' regularisation, in the same units as step_dual."""
    stop_kw: float = Field(default=1e-3, ge=0, strict=True)
    """Primal-dual: the paper's lambda. It stops once the set-points move less than this."""

    @property
    def has_controllers(self) -> bool:
        return self.method in ("newton", "primal-dual")


class Fault(Section):
    """What goes wrong on some control links."""

    match: Name = "*"
    """Links, named "sender>receiver" ("grid>rc1", "rc1>cc", "cc>rc1", "rc1>grid"), by pattern."""
    delay: Seconds = 0.0
    """Of every message."""
    jitter: Seconds = 0.0
    """A further delay, uniform from 0 to this."""
    loss: float = Field(default=0.0, ge=0, le=1, strict=True)
    """The share of messages that are lost."""
    outages: tuple[tuple[Seconds, Seconds], ...] = ()
    """Windows, each [from, to], in which all messages are lost."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if any(start >= stop for start, stop in self.outages):
            raise ValueError("each of outages must end after it starts")
        return self


class Links(Section):
    """Imperfect control links. Without faults, and with values as the transport, they are ideal."""

    faults: tuple[Fault, ...] = ()
    seed: int = Field(default=0, ge=0, strict=True)
    """For loss, jitter and meter noise."""
    exchanges: int | None = Field(default=None, ge=2, le=500, strict=True)
    """Chances in a period for the CC and an RC to talk. Default: for newton, from 8 to 50, so
    as to fit the delay; else 2."""
    timeout: Seconds | None = Field(default=None, gt=0)
    """Silence after which the CC and an RC go on alone. Default: 30 periods, plus twice the lag."""
    outside_delay: Seconds = 0.0
    """The delay on each link that HELICS filters add, which steps and timeouts allow for."""
    filter_delay: Seconds = 0.0
    """Puts HELICS's delay filter on every control link, which then runs between endpoints."""

    @property
    def common_delay(self) -> float:
        """Of every link, before its faults."""
        return self.outside_delay + self.filter_delay


class MeterFault(Section):
    """What goes wrong with some meters."""

    match: Name
    """Nodes or buses, by name or pattern."""
    gain: float | None = Field(default=None, gt=0, le=10, strict=True)
    """Multiplies their readings: 1.03 is 3% high."""
    stuck: bool = False
    """They repeat their first reading of the fault."""
    silent: bool = False
    """They give no reading."""
    from_: Seconds = Field(default=0.0, alias="from")
    """When it begins."""
    until: Seconds | None = None
    """When it ends. Default: never."""

    @model_serializer(mode="wrap")
    def _as_written(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key.rstrip("_"): value for key, value in dump(self).items()}

    @model_validator(mode="after")
    def _one_fault(self) -> Self:
        if (self.gain is not None) + self.stuck + self.silent != 1:
            raise ValueError("give one of gain, stuck = true and silent = true")
        if self.until is not None and self.until <= self.from_:
            raise ValueError("until must be after from")
        return self


class Meters(Section):
    """What the controllers can measure."""

    nodes: tuple[Name, ...] = ("*",)
    """Metered buses or nodes, by name or pattern. The source and the regions' roots always are."""
    noise_pu: float = Field(default=0.0, ge=0, le=0.05, strict=True)
    """The standard deviation of each reading's magnitude, as a share of it."""
    load_error: float = Field(default=0.0, ge=0, le=1, strict=True)
    """The same, of what the controllers know of each load that is no device."""
    faults: tuple[MeterFault, ...] = ()
