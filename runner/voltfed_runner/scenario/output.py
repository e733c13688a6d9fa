"""The scenario's ``[output]`` table."""

from typing import Literal

from pydantic import Field

from voltfed_runner.scenario.base import Section

Quantity = Literal["voltages", "setpoints", "duals", "storage", "loading", "prices"]

_MAX_DEFAULT_ROUND_VALUES = 2_000_000


class Output(Section):
    """What a run stores, beside the summary and the CSV files."""

    record: tuple[Quantity, ...] = ("voltages", "setpoints", "duals", "storage")
    """What to store in Parquet at every load step. Head power, losses, costs and positions always
    are. Without "loading" and "prices", those keep their last values and the highest loading."""
    round_voltages: bool | None = None
    """Store every round's voltages. Default: in a snapshot, if nodes x max_rounds <= 2 million."""
    report: bool = True
    """Write report.html."""
    solution: bool = True
    """Write a snapshot's solution.dss. With "setpoints" in record, store what `export` needs."""
    explain: bool = True
    """Say why a run is infeasible or sheds load, and check cures by running that step again."""
    explain_runs: int | None = Field(default=None, ge=0, le=1000, strict=True)
    """The most such runs. Default: 10, fewer above 300 nodes, and none above 3,000."""
    checkpoint_steps: int = Field(default=96, ge=1, strict=True)
    """Load steps from one checkpoint to the next."""

    def records_rounds(self, *, series: bool, nodes: int, max_rounds: int) -> bool:
        """Whether a run of this size stores every round's voltages."""
        if self.round_voltages is not None:
            return self.round_voltages
        return not series and nodes * max_rounds <= _MAX_DEFAULT_ROUND_VALUES
