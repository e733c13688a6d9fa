"""A result folder as arrays and data frames."""

import io
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed.parties.records import Departure
from voltfed.protocol.topics import ITERATION_FIELDS
from voltfed_runner.results import folder
from voltfed_runner.results.actions import Action
from voltfed_runner.results.files import read_json
from voltfed_runner.results.metering import COLUMNS as ESTIMATES
from voltfed_runner.results.parquet import Columns, read_table
from voltfed_runner.results.solution import stored_script
from voltfed_runner.results.totals import STORES, StepRow

if TYPE_CHECKING:
    from pandas import DataFrame

_ROUND_COLUMNS = ("round", "time_s", "v_min", "v_max", "cost")
_LIMIT_COLUMNS = ("kind", "name", "value", "low", "high", "margin", "dual", "unit", "steps_outside")
_KEYS = {
    **dict.fromkeys(("setpoints", "asked", "storage", "plans"), "device"),
    **dict.fromkeys(("positions", "loading"), "element"),
    "limits": "limit",
    "costs": "term",
}
"""The column that names a stream's rows, where that is not ``node``."""
_CHUNK_BYTES = 1 << 18


def load_results(out: Path | str) -> "Results":
    """Open a result folder, whether its run finished, failed or is still going."""
    return Results(Path(out), folder.read_summary(Path(out)))


class Results:
    """One run. The summary and the last values are in memory; histories are read on request.

    Arrays are empty, or NaN, where a run failed before it had the values. In the frames of a
    history, a column is a node or a device, and `nodes` or `devices` picks some by name.
    """

    def __init__(self, out: Path, summary: dict[str, Any]) -> None:
        self.folder = out
        self.summary = summary
        self.status: str = summary["status"]
        self.rounds: int = summary["rounds"]
        self.cost: float | None = summary["cost"]
        self.tables: dict[str, Columns] = {
            name: read_table(path) if (path := folder.table_path(out, name)).exists() else {}
            for name in folder.TABLES
        }
        """The columns of each table, such as ``nodes``; none where the run has not written it."""
        nodes, devices, none = self.tables["nodes"], self.tables["devices"], np.empty(0)
        self.nodes: tuple[str, ...] = tuple(nodes.get("node", ()))
        self.v_pu: Floats = nodes.get("v_pu", none)
        """(M,) in the order of `nodes`, as are the duals."""
        self.dual_lower: Floats = nodes.get("dual_lower", none)
        self.dual_upper: Floats = nodes.get("dual_upper", none)
        self.devices: tuple[str, ...] = tuple(devices.get("device", ()))
        self.p_kw: Floats = devices.get("p_kw", none)
        """(D,) injected, in the order of `devices`."""
        self.q_kvar: Floats = devices.get("q_kvar", none)
        positions = self.tables["positions"]
        self.positions: dict[str, float] = {
            name: float(positions["position"][k])
            for k, name in enumerate(positions.get("element", ()))
        }
        """The last tap in pu, or number of steps closed, of each regulator and capacitor."""
        self.bill: dict[str, float] = summary.get("bill", {})
        """The cost by term, and its ``total``: per hour in a snapshot, else over the run."""

    def __repr__(self) -> str:
        return f"<Results {self.folder}: {self.status}, {self.rounds} rounds, cost {self.cost}>"

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The scenario with every default filled in; empty if the run never started."""
        return (
            folder.read_scenario(path) if (path := self.folder / folder.SCENARIO).exists() else {}
        )

    @cached_property
    def versions(self) -> dict[str, str]:
        """The versions of Python and the packages that ran it."""
        return self._json(folder.VERSIONS)

    @cached_property
    def inputs(self) -> dict[str, str]:
        """The SHA-256 digest of each file that the run read."""
        return self._json(folder.INPUTS).get("sha256", {})

    def _json(self, name: str) -> dict[str, Any]:
        return read_json(self.folder / name) if (self.folder / name).exists() else {}

    def round_chunks(self) -> Iterator[Columns]:
        """The columns of rounds.csv, some thousand rows at a time."""
        return self._log_chunks("rounds.csv", _ROUND_COLUMNS)

    def _log_chunks(self, name: str, columns: Sequence[str]) -> Iterator[Columns]:
        path = self.folder / name
        if not path.exists():
            return
        try:
            with path.open(encoding="utf-8-sig") as file:
                if file.readline().strip() != ",".join(columns):
                    raise ValueError(f"its header is not {','.join(columns)}")
                while lines := file.readlines(_CHUNK_BYTES):
                    text = "".join(lines)
                    if self.status == "failed":  # a kill may have cut the last row
                        text = text[: text.rfind("\n") + 1]
                    text = text.replace(",,", ",nan,").replace(",,", ",nan,")
                    if text.strip():
                        source = io.StringIO(text.replace(",\n", ",nan\n"))
                        rows = np.loadtxt(source, delimiter=",", ndmin=2)
                        chunk = dict(zip(columns, rows.T, strict=True))
                        yield chunk | {"round": chunk["round"].astype(np.int64)}
        except (OSError, ValueError) as error:
            raise InputError(f"{path} is not as voltfed wrote it: {error}") from error

    def chunks(self, stream: str, columns: Sequence[str] | None = None) -> Iterator[Columns]:
        """The columns of a Parquet stream, a file at a time, for runs too long for memory."""
        for index, path in enumerate(folder.parts(self.folder, stream)):
            if path != (expected := folder.part_path(self.folder, stream, index)):
                raise InputError(f"{expected} is missing")
            yield read_table(path, columns)

    def rounds_frame(self) -> "DataFrame":
        """A row a round, indexed by its number."""
        return _frame(list(self.round_chunks()), _ROUND_COLUMNS).set_index("round")

    def iterations_frame(self) -> "DataFrame":
        """A row for each iteration of the default optimiser; none with another method."""
        chunks = list(self._log_chunks(folder.ITERATIONS, ITERATION_FIELDS))
        return _frame(chunks, ITERATION_FIELDS).astype({"planning": bool})

    def steps_frame(self) -> "DataFrame":
        """A row a load step, indexed by ``time_s``: voltage range, head power, losses and more."""
        return _frame(list(self.chunks("steps")), StepRow._fields).set_index("time_s")

    def nodes_frame(self) -> "DataFrame":
        """A row a node: its bus and area, its last values and its extremes over the run."""
        return self._located("nodes", "node")

    def devices_frame(self) -> "DataFrame":
        """A row a device: its bus and area, its last set-point and the energy it gave up."""
        return self._located("devices", "device")

    def voltages_frame(self, nodes: Sequence[str] | None = None) -> "DataFrame":
        """Voltages in pu at each step's last round, indexed by ``time_s``."""
        return self._history("voltages", ["v_pu"], self.nodes, nodes)

    def round_voltages_frame(self, nodes: Sequence[str] | None = None) -> "DataFrame":
        """Voltages in pu at every round, indexed by ``round``."""
        return self._history("round_voltages", ["v_pu"], self.nodes, nodes, index="round")

    def estimates_frame(self, nodes: Sequence[str] | None = None) -> "DataFrame":
        """By step: ``frame["v_measured_pu"]``, ``"v_estimated_pu"`` and its ``"sigma_pu"``."""
        return self._history("estimates", list(ESTIMATES), None, nodes)

    def bad_meters_frame(self) -> "DataFrame":
        """A row for each time that a meter was set aside. ``until_s`` is NaN if it still is."""
        return self._csv(folder.BAD_METERS, ("node", "from_s", "until_s"))

    def round_duals_frame(self, nodes: Sequence[str] | None = None) -> "DataFrame":
        """The duals that came with each round's set-points, as `duals_frame` has them by step."""
        sides = ["dual_lower", "dual_upper"]
        return self._history("round_duals", sides, self.nodes, nodes, index="round")

    def duals_frame(self, nodes: Sequence[str] | None = None) -> "DataFrame":
        """Duals by step: ``frame["dual_lower"]`` and ``frame["dual_upper"]``."""
        return self._history("duals", ["dual_lower", "dual_upper"], self.nodes, nodes)

    def setpoints_frame(self, devices: Sequence[str] | None = None) -> "DataFrame":
        """Set-points by step: ``frame["p_kw"]``, ``"q_kvar"`` and ``"p_preferred_kw"``."""
        values = ["p_kw", "q_kvar", "p_preferred_kw"]
        return self._history("setpoints", values, self.devices, devices)

    def asked_frame(self, devices: Sequence[str] | None = None) -> "DataFrame":
        """What the devices were asked for by step: ``frame["p_asked_kw"]``, ``"q_asked_kvar"``."""
        return self._history("asked", ["p_asked_kw", "q_asked_kvar"], None, devices)

    def neutrals_frame(self, nodes: Sequence[str] | None = None) -> "DataFrame":
        """On a four-wire feeder, by step: ``frame["v_ground_pu"]`` and ``"v_neutral_pu"``."""
        return self._history("neutrals", ["v_ground_pu", "v_neutral_pu"], None, nodes)

    def storage_frame(self, devices: Sequence[str] | None = None) -> "DataFrame":
        """Energy stored at the end of each step, in kWh."""
        stores = [name for name in self.devices if name.partition(".")[0] in STORES]
        return self._history("storage", ["energy_kwh"], stores, devices)

    def charge_frame(self, devices: Sequence[str] | None = None) -> "DataFrame":
        """The state of charge at the end of each step, as a share of the capacity."""
        energy = self.storage_frame(devices)
        capacity = self.devices_frame().reindex(columns=["capacity_kwh"])["capacity_kwh"]
        return energy / capacity[energy.columns]

    def plan_frame(self, devices: Sequence[str] | None = None) -> "DataFrame":
        """Stores' plans beside their outcome: ``"p_planned_kw"``, ``"planned_kwh"`` and
        ``"energy_kwh"``. A step's plan is the one made at the start of its horizon."""
        import pandas as pd

        plan = self._history("plans", ["p_planned_kw", "planned_kwh"], None, devices)
        if plan.empty:
            return plan
        outcome = pd.concat({"energy_kwh": self.storage_frame(devices)}, axis=1)
        return plan.join(outcome)

    def positions_frame(self, elements: Sequence[str] | None = None) -> "DataFrame":
        """Taps in pu, and capacitors' closed steps, at the end of each load step."""
        return self._history("positions", ["position"], None, elements)

    def costs_frame(self) -> "DataFrame":
        """Each term of the cost by step, as a rate per hour."""
        return self._history("costs", ["cost"], None, None)

    def branches_frame(self) -> "DataFrame":
        """A row a line or transformer: its last and highest loading, its rating and its losses."""
        frame = self._located("branches", "element")
        return frame.astype({"rating_assumed": bool}) if len(frame) else frame

    def loading_frame(self, elements: Sequence[str] | None = None) -> "DataFrame":
        """Loading by step, as a share of the normal rating."""
        names = self.tables["branches"].get("element", ())
        return self._history("loading", ["loading"], tuple(names), elements)

    def prices_frame(self) -> "DataFrame":
        """A row a node: the last cost of one more kW (``price_kw``) and kvar drawn there."""
        return self._located("prices", "node")

    def price_history_frame(self, nodes: Sequence[str] | None = None) -> "DataFrame":
        """Nodal prices by step: ``frame["price_kw"]`` and ``frame["price_kvar"]``."""
        names = self.tables["prices"].get("node", ())
        return self._history("prices", ["price_kw", "price_kvar"], tuple(names), nodes)

    def limits_frame(self) -> "DataFrame":
        """A row a limit, voltages included, indexed by ``kind`` and ``name``.

        It has the last ``value``, ``low``, ``high``, ``margin`` and ``dual``, which is the cost
        saved for each ``unit`` by which the limit is eased, and the ``steps_outside``.
        """
        nodes, band = self.tables["nodes"], self.summary.get("limits", {})
        parts = [self.tables["limits"]] if self.tables["limits"] else []
        if nodes:
            v_pu = nodes["v_pu"]
            low, high = (np.full(len(v_pu), band.get(key), float) for key in ("v_min", "v_max"))
            words = {"kind": "voltage", "unit": "pu"}
            voltages = {key: np.full(len(v_pu), word, object) for key, word in words.items()}
            voltages |= {"name": nodes["node"], "value": v_pu, "low": low, "high": high}
            voltages["margin"] = np.minimum(v_pu - low, high - v_pu)
            voltages["dual_lower"] = 2 * low * nodes["dual_lower"]  # They are of squared voltage.
            voltages["dual_upper"] = 2 * high * nodes["dual_upper"]
            parts.insert(0, nodes | voltages)
        parts = [part | {"dual": np.fmax(part["dual_lower"], part["dual_upper"])} for part in parts]
        rows = [{name: part[name] for name in _LIMIT_COLUMNS} for part in parts]
        return _frame(rows, _LIMIT_COLUMNS).set_index(["kind", "name"])

    def limit_history_frame(self, limits: Sequence[str] | None = None) -> "DataFrame":
        """Limits other than voltage by step, each named ``kind:name``: ``frame["value"]``,
        ``"low"``, ``"high"``, ``"margin"``, ``"dual_lower"`` and ``"dual_upper"``."""
        table = self.tables["limits"]
        names = tuple(table["kind"] + ":" + table["name"]) if table else ()
        values = ["value", "low", "high", "margin", "dual_lower", "dual_upper"]
        return self._history("limits", values, names, limits)

    def departures_frame(self) -> "DataFrame":
        """A row for each time that a vehicle left, with the kWh that it needed and lacked."""
        return self._csv("departures.csv", Departure._fields)

    def actions_frame(self) -> "DataFrame":
        """A row for each move of a regulator or a capacitor, in the order to make them."""
        return self._csv(folder.ACTIONS, Action._fields)

    def _csv(self, name: str, columns: Sequence[str]) -> "DataFrame":
        import pandas as pd

        if not (path := self.folder / name).exists():
            return _frame([], columns)
        return pd.read_csv(path, float_precision="round_trip", dtype={"node": str})

    def solution(self, step: int | None = None) -> str:
        """A script with which plain OpenDSS repeats a load step's power flow, or the last's."""
        return stored_script(self.folder, self.summary, step)

    def _located(self, table: str, key: str) -> "DataFrame":
        columns = dict(self.tables[table])
        if not columns:
            return _frame([], [key]).set_index(key)
        buses = columns.pop("bus_index")
        place = {name: self.tables["buses"][name][buses] for name in ("bus", "area", "distance_km")}
        return _frame([place | columns], []).set_index(key)

    def _history(
        self,
        stream: str,
        values: list[str],
        names: Sequence[str] | None,
        wanted: Sequence[str] | None,
        index: str = "time_s",
    ) -> "DataFrame":
        """Without `names`, they are the stream's own, and a run that lacks it has none."""
        import pandas as pd

        key = _KEYS.get(stream, "node")
        if names is None:
            first = next(self.chunks(stream, [key]), {key: ()})
            names = tuple(dict.fromkeys(first[key]))
        picks = self._pick(names, wanted, key)
        width = max(len(names), 1)
        chunks = [
            {index: chunk[index][::width].copy()}
            | {value: chunk[value].reshape(-1, width)[:, picks] for value in values}
            for chunk in (self.chunks(stream, [index, *values]) if names else ())
        ]
        if names and not chunks and self.status != "failed":
            quantity = "duals" if stream == "limits" else stream
            option = "round_voltages = true" if index == "round" else f'"{quantity}" in record'
            raise InputError(f"{self.folder} has no {stream}; run with {option} under [output]")
        chunks = chunks or [{index: np.empty(0)} | {v: np.empty((0, len(picks))) for v in values}]
        rows = pd.Index(np.concatenate([chunk[index] for chunk in chunks]), name=index)
        labels = pd.Index([names[pick] for pick in picks], name=key)
        frames = {
            value: pd.DataFrame(np.concatenate([chunk[value] for chunk in chunks]), rows, labels)
            for value in values
        }
        return pd.concat(frames, axis=1) if len(values) > 1 else frames[values[0]]

    def _pick(self, names: Sequence[str], wanted: Sequence[str] | None, kind: str) -> list[int]:
        if wanted is None:
            return list(range(len(names)))
        places = {name.lower(): place for place, name in enumerate(names)}
        wanted = [str(name).lower() for name in ([wanted] if isinstance(wanted, str) else wanted)]
        if unknown := [name for name in wanted if name not in places]:
            raise InputError(f"{self.folder} has no {kind} {', '.join(unknown)}")
        return [places[name] for name in wanted]


def _frame(chunks: list[Columns], names_if_empty: Sequence[str]) -> "DataFrame":
    import pandas as pd

    if not chunks:
        return pd.DataFrame(columns=list(names_if_empty))
    return pd.DataFrame({name: np.concatenate([c[name] for c in chunks]) for name in chunks[0]})
