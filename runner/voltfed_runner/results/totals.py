"""What a run adds up to so far, in memory that does not grow with its length."""

import math
from typing import Any, NamedTuple

import numpy as np

from voltfed.arrays import Floats
from voltfed.parties.records import RoundRecord, RunInfo, StepRecord
from voltfed_runner.results.actions import device_actions
from voltfed_runner.results.fairness import fairness_figures, shares_lost
from voltfed_runner.results.ledgers import Ledgers
from voltfed_runner.results.metering import Metering
from voltfed_runner.results.parquet import Columns

TOLERANCE_PU = 1e-4
"""A node is outside its limits when it is further out than this."""
UNDELIVERED = 0.01
"""A device has not delivered when it is off its set-point by this share, and by 0.01 kVA."""
STORES = ("storage", "vehicle")


class StepRow(NamedTuple):
    """A row of the ``steps`` stream."""

    step: int
    time_s: float
    duration_s: float
    rounds: int
    status: str
    cost: float
    v_min: float
    v_max: float
    v_first_min: float
    v_first_max: float
    limit_min_pu: float
    limit_max_pu: float
    nodes_outside: int
    violation_pu: float
    head_kw: float
    head_kvar: float
    losses_kw: float
    curtailed_kw: float
    shed_kw: float
    tap_operations: int
    capacitor_operations: int
    limits_outside: int
    loading_max: float
    unserved_kw: float
    nodes_dead: int


_COUNTS = (
    "steps",
    "steps_outside",
    "steps_infeasible",
    "steps_max_rounds",
    "tap_operations",
    "capacitor_operations",
)
_MEASURED = ("p_measured_kw", "q_measured_kvar")
_LAST_STEP = ("head_kw", "head_kvar", "losses_kw", "curtailed_kw", "shed_kw", "unserved_kw")


def extremes(v_pu: Floats) -> tuple[float, float]:
    """The lowest and highest of the voltages that are known; NaN if none is."""
    if not v_pu.size:
        return math.nan, math.nan
    return float(np.fmin.reduce(v_pu)), float(np.fmax.reduce(v_pu))


def _violation_pu(v_pu: Floats, low: float, high: float) -> Floats:
    return np.fmax(np.fmax(low - v_pu, v_pu - high), 0.0)


class Totals:
    """Running figures for the whole run, for each node and for each device."""

    def __init__(self, info: RunInfo, limits_pu: tuple[float, float]) -> None:
        """`limits_pu` stands until the first step brings the limits in force."""
        self._info = info
        kinds = np.array([name.partition(".")[0] for name in info.devices], dtype=str)
        self.storage = np.flatnonzero(np.isin(kinds, STORES))
        self._loads = (kinds == "load").astype(float)
        self._sources = (~np.isin(kinds, ("load", *STORES))).astype(float)
        self.run: dict[str, float] = {
            **dict.fromkeys((*_COUNTS, "rounds", "actions", "held_loads"), 0),
            **dict.fromkeys(("duration_s", "losses_kwh", "head_kwh", "step_costs"), 0.0),
            **dict.fromkeys(("unserved_kwh", "held_kw"), 0.0),
            **dict.fromkeys((*_LAST_STEP, "cost", "worst_time_s", "peak_kw"), math.nan),
            "worst_violation_pu": 0.0,
            "limit_min_pu": limits_pu[0],
            "limit_max_pu": limits_pu[1],
            "before_limit_min_pu": limits_pu[0],
            "before_limit_max_pu": limits_pu[1],
        }
        m, d = len(info.nodes), len(info.devices)
        voltages = ["v_pu", "v_before_pu", "v_min", "v_max", "v_first_min", "v_first_max"]
        voltages += ["v_ground_pu", "v_neutral_pu", "v_neutral_max"] * info.four_wire
        duals = ("dual_lower", "dual_upper", "dual_lower_max", "dual_upper_max")
        self.nodes: Columns = {
            **{name: np.full(m, np.nan) for name in voltages},
            **{name: np.zeros(m) for name in (*duals, "violation_pu")},
            **{
                name: np.zeros(m, np.int64)
                for name in ("steps_outside", "steps_binding", "steps_dead")
            },
        }
        powers = ("p_kw", "q_kvar", "p_preferred_kw", "q_preferred_kvar", "energy_kwh")
        self.devices: Columns = {
            **{
                name: np.full(d, np.nan)
                for name in (*powers, "p_asked_kw", "q_asked_kvar", *_MEASURED)
            },
            **{name: np.zeros(d) for name in ("curtailed_kwh", "shed_kwh", "undelivered_kva")},
            "wanted_kwh": np.zeros(d),
            "share_lost": np.full(d, np.nan),
            "steps_dead": np.zeros(d, np.int64),
            "capacity_kwh": np.full(d, np.nan) if info.capacity_kwh is None else info.capacity_kwh,
        }
        self.ledgers, self.metering = Ledgers(info), Metering(info, self.nodes)

    def add_round(self, record: RoundRecord, *, solved: bool) -> None:
        run = self.run
        if not run["rounds"]:
            self.nodes["v_before_pu"][:] = record.v_pu
        run["rounds"] += 1
        if solved and not run["steps"]:  # all there is to show if the run fails in its first step
            self.nodes["v_pu"][:] = record.v_pu
            run["cost"] = float(record.cost)

    def add_step(self, record: StepRecord) -> StepRow:
        hours = record.duration_s / 3600
        low, high = map(float, record.v_limits_pu)
        violation_pu = _violation_pu(record.v_pu, low, high)
        outside = violation_pu > TOLERANCE_PU
        self._add_nodes(record, violation_pu, outside)
        self.metering.add_step(record)
        curtailed_kw, shed_kw = self._add_devices(record, hours)
        row = StepRow(
            int(record.step),
            float(record.time_s),
            float(record.duration_s),
            int(record.rounds),
            record.status,
            float(record.cost),
            *extremes(record.v_pu),
            *extremes(record.v_first_pu),
            low,
            high,
            int(np.count_nonzero(outside)),
            float(violation_pu.max(initial=0.0)),
            float(record.head_kw),
            float(record.head_kvar),
            float(record.losses_kw),
            curtailed_kw,
            shed_kw,
            int(record.tap_operations),
            int(record.capacitor_operations),
            *self.ledgers.add_step(record),
            float(record.unserved_kw),
            int(np.isnan(record.v_pu).sum()),
        )
        run = self.run
        if not run["steps"]:
            run.update(before_limit_min_pu=low, before_limit_max_pu=high)
        if row.violation_pu > run["worst_violation_pu"]:
            run.update(worst_violation_pu=row.violation_pu, worst_time_s=row.time_s)
        for name in (*_LAST_STEP, "cost", "limit_min_pu", "limit_max_pu"):
            run[name] = getattr(row, name)
        run["steps"] += 1
        run["steps_outside"] += row.nodes_outside + row.limits_outside > 0
        run["steps_infeasible"] += row.status == "infeasible"
        run["steps_max_rounds"] += row.status == "max_rounds"
        run["tap_operations"] += row.tap_operations
        run["capacitor_operations"] += row.capacitor_operations
        run["duration_s"] += row.duration_s
        run["step_costs"] += row.cost
        run["losses_kwh"] += row.losses_kw * hours
        run["head_kwh"] += row.head_kw * hours
        run["unserved_kwh"] += row.unserved_kw * hours
        run["actions"] += len(self.ledgers.latest_actions)
        run["held_loads"] = max(run["held_loads"], record.held_loads[0])
        run["held_kw"] = max(run["held_kw"], record.held_loads[1], key=abs)
        run["peak_kw"] = float(np.fmax(run["peak_kw"], row.head_kw))
        return row

    def _add_nodes(self, record: StepRecord, violation_pu: Floats, outside: np.ndarray) -> None:
        nodes = self.nodes
        nodes["v_pu"][:] = record.v_pu
        nodes["dual_lower"][:] = record.dual_lower
        nodes["dual_upper"][:] = record.dual_upper
        nodes["steps_outside"] += outside
        nodes["steps_dead"] += np.isnan(record.v_pu)
        nodes["steps_binding"] += record.dual_lower + record.dual_upper > 0
        for name, keep, values in (
            ("v_min", np.fmin, record.v_pu),
            ("v_max", np.fmax, record.v_pu),
            ("v_first_min", np.fmin, record.v_first_pu),
            ("v_first_max", np.fmax, record.v_first_pu),
            ("dual_lower_max", np.fmax, record.dual_lower),
            ("dual_upper_max", np.fmax, record.dual_upper),
            ("violation_pu", np.fmax, violation_pu),
        ):
            keep(nodes[name], values, out=nodes[name])
        if record.v_neutral_pu is not None:
            nodes["v_ground_pu"][:] = record.v_ground_pu
            nodes["v_neutral_pu"][:] = record.v_neutral_pu
            np.fmax(nodes["v_neutral_max"], record.v_neutral_pu, out=nodes["v_neutral_max"])

    def _add_devices(self, record: StepRecord, hours: float) -> tuple[float, float]:
        """Returns the power curtailed and the load shed, in kW."""
        devices = self.devices
        devices["p_kw"][:], devices["q_kvar"][:] = record.setpoints.T
        devices["p_preferred_kw"][:], devices["q_preferred_kvar"][:] = record.preferred.T
        devices["energy_kwh"][:] = record.energy_kwh
        if record.dead is not None:
            devices["steps_dead"] += record.dead
        if record.measured is not None:
            devices["p_measured_kw"][:], devices["q_measured_kvar"][:] = record.measured.T
        if record.asked is not None:
            devices["p_asked_kw"][:], devices["q_asked_kvar"][:] = record.asked.T
            off_kva = np.hypot(*(record.asked - record.setpoints).T)
            off_kva *= off_kva > UNDELIVERED * np.fmax(np.hypot(*record.asked.T), 1)
            np.fmax(devices["undelivered_kva"], off_kva, out=devices["undelivered_kva"])
        short_kw = devices["p_preferred_kw"] - devices["p_kw"]
        curtailed_kw = np.fmax(short_kw, 0.0) * self._sources
        shed_kw = np.fmax(-short_kw, 0.0) * self._loads
        devices["curtailed_kwh"] += curtailed_kw * hours
        devices["shed_kwh"] += shed_kw * hours
        wanted_kw = abs(devices["p_preferred_kw"]) * (self._sources + self._loads)
        devices["wanted_kwh"] += wanted_kw * hours
        lost = devices["curtailed_kwh"] + devices["shed_kwh"] if hours else curtailed_kw + shed_kw
        devices["share_lost"][:] = shares_lost(lost, devices["wanted_kwh"] if hours else wanted_kw)
        return float(curtailed_kw.sum()), float(shed_kw.sum())

    def summary(self) -> dict[str, Any]:
        """The figures of summary.json. NaN stands for what is not known."""
        info, run, nodes = self._info, self.run, self.nodes
        limits = run["limit_min_pu"], run["limit_max_pu"]
        if run["steps"]:
            lowest, highest, violation_pu = nodes["v_min"], nodes["v_max"], nodes["violation_pu"]
        else:
            lowest = highest = nodes["v_pu"]
            violation_pu = _violation_pu(lowest, *limits)
        first_limits = run["before_limit_min_pu"], run["before_limit_max_pu"]
        before = nodes["v_before_pu"]
        before_pu = _violation_pu(before, *first_limits)
        outside = np.flatnonzero(violation_pu > TOLERANCE_PU)
        worst_first = outside[np.argsort(-violation_pu[outside], kind="stable")]
        summary = {
            "rounds": run["rounds"],
            "cost": run["step_costs" if run["steps"] else "cost"],
            **self._span(lowest, highest, violation_pu, limits),
            "nodes": len(info.nodes),
            "regions": len(info.areas) - 1,
            "devices": len(info.devices),
            "feeder": info.feeder,
            "series": bool(info.series),
            "limits": {"v_min": limits[0], "v_max": limits[1]},
            "before": self._span(before, before, before_pu, first_limits),
        }
        if info.series:
            summary["peak_kw"] = run["peak_kw"]
            names = (*_COUNTS, "duration_s", "worst_violation_pu", "worst_time_s")
            summary["totals"] = {
                "steps_planned": int(info.steps),
                **{name: run[name] for name in (*names, "losses_kwh", "head_kwh", "unserved_kwh")},
                **{name: float(self.devices[name].sum()) for name in ("curtailed_kwh", "shed_kwh")},
            }
        elif run["steps"]:
            last = ("tap_operations", "capacitor_operations", "worst_violation_pu", *_LAST_STEP)
            summary["snapshot"] = {name: run[name] for name in last}
        summary["outside"] = [info.nodes[node] for node in worst_first]
        if run["steps"]:
            summary |= self.ledgers.summary() | self._worst() | self._side_effects()
            summary |= self.metering.summary(TOLERANCE_PU)
            summary |= fairness_figures(info.devices, self.devices["share_lost"])
            summary["within_limits"] = not (summary["nodes_outside"] or summary["limits_outside"])
        return summary

    def _side_effects(self) -> dict[str, Any]:
        """Who was cut off, and what control did."""
        info, run = self._info, self.run
        unserved = "unserved_kwh" if info.series else "unserved_kw"
        found: dict[str, Any] = {
            unserved: run[unserved],
            "nodes_dead": int(np.count_nonzero(self.nodes["steps_dead"])),
            "dead_devices": [info.devices[k] for k in np.flatnonzero(self.devices["steps_dead"])],
            "sheds_by_default": info.sheds_by_default,
            "moves": run["actions"],
        }
        if run["held_loads"]:
            found["constant_power"] = {"loads": run["held_loads"], "more_kw": run["held_kw"]}
        if not info.series:
            found["device_actions"] = list(device_actions(info.devices, self.devices))
        return found

    def _worst(self) -> dict[str, Any]:
        """The highest neutral, and the device that was furthest off its set-point."""
        info, found = self._info, {}
        if info.four_wire and not np.isnan(v_pu := self.nodes["v_neutral_max"]).all():
            node = np.nanargmax(v_pu)
            found["neutral"] = {"v_max": float(v_pu[node]), "bus": info.buses[info.node_bus[node]]}
        if (off_kva := self.devices["undelivered_kva"]).any():
            found["undelivered"] = {
                "devices": int(np.count_nonzero(off_kva)),
                "most_kva": float(off_kva.max()),
                "device": info.devices[off_kva.argmax()],
            }
        return found

    def _span(
        self, lowest: Floats, highest: Floats, violation_pu: Floats, limits: tuple[float, float]
    ) -> dict[str, Any]:
        if np.isnan(lowest).all():
            return dict.fromkeys(("v_min", "v_max", "nodes_outside", "v_min_node", "v_max_node"))
        low, high = np.nanargmin(lowest), np.nanargmax(highest)
        outside = int(np.count_nonzero(violation_pu > TOLERANCE_PU))
        return {
            "v_min": float(lowest[low]),
            "v_max": float(highest[high]),
            "nodes_outside": None if math.isnan(limits[0]) else outside,
            "v_min_node": self._info.nodes[low],
            "v_max_node": self._info.nodes[high],
        }

    def _groups(self) -> dict[str, Columns]:
        return {"nodes": self.nodes, "devices": self.devices, **self.ledgers.groups}

    def state(self) -> Columns:
        """One record array a group, for `restore`."""
        groups: dict[str, dict] = {"run": self.run, **self._groups()}
        return {"lists": self.ledgers.lists(), "bad_meters": self.metering.state()} | {
            name: np.rec.fromarrays(
                list(group.values()), dtype=[(k, np.asarray(v).dtype) for k, v in group.items()]
            )
            for name, group in groups.items()
        }

    def restore(self, state: Columns) -> None:
        """What an older checkpoint lacks starts afresh."""
        self.run |= {name: state["run"][name].item() for name in state["run"].dtype.names or ()}
        for name, group in self._groups().items():
            if name in state:
                group |= {key: state[name][key].copy() for key in state[name].dtype.names or ()}
        if "devices" in state and "wanted_kwh" not in (state["devices"].dtype.names or ()):
            self.devices["wanted_kwh"][:] = np.nan  # The first checkpoints lack it.
        self.metering.restore(state.get("bad_meters"))
        self.ledgers.restore_lists(state.get("lists"))
