"""A synthetic run: records of the right shapes, the same for the same step."""

from dataclasses import replace

import numpy as np

from voltfed.parties.records import RoundRecord, RunInfo, StepRecord
from voltfed_runner.recording import Recorder
from voltfed_runner.scenario.loading import load_scenario
from voltfed_runner.scenario.output import Output

SCENARIO = {
    "limits": {"v_min": 0.95, "v_max": 1.05},
    "control": {"method": "newton"},
    "devices": [{"match": "load.*", "weight": 1.0}],
    "federation": {"port": 23500},
}
QUIET = Output(report=False)
ROUNDS = 3


def make_info(buses=12, /, steps=1, xy=True, **changes):
    rng = np.random.default_rng(0)
    parent, path = np.full(buses, -1), [0]
    place, distance = np.zeros((buses, 2)), np.zeros(buses)
    for bus in range(1, buses):
        del path[max(1, len(path) - rng.choice([0, 0, 0, 1, 3])) :]
        parent[bus] = path[-1]
        path.append(bus)
        place[bus] = place[parent[bus]] + rng.normal(0.3, 1, 2)
        distance[bus] = distance[parent[bus]] + 0.1
    info = RunInfo(
        feeder="synthetic",
        series=steps > 1,
        steps=steps,
        max_rounds=50,
        areas=("cc", "rc1", "rc2"),
        nodes=tuple(f"b{bus}.1" for bus in range(buses)),
        node_bus=np.arange(buses),
        devices=("load.a", "pvsystem.b", "storage.c"),
        device_bus=np.array([1, buses // 2, buses - 1]),
        buses=tuple(f"b{bus}" for bus in range(buses)),
        bus_parent=parent,
        bus_area=np.arange(buses) * 3 // buses,
        bus_distance_km=distance,
        bus_xy=place if xy else np.full((buses, 2), np.nan),
    )
    return replace(info, **changes)


def voltages(info, step, round_in_step):
    """The far end sags to 0.90 pu or so, and control lifts it to 0.95 pu by the last round."""
    depth = info.bus_distance_km[info.node_bus] / info.bus_distance_km.max()
    sag = 0.09 + 0.05 * np.cos(step / 30) ** 2 * (1 - round_in_step / (ROUNDS - 1))
    return 1.04 - sag * depth ** (1 + np.sin(step / 7) / 3)


def make_step(info, step, **changes):
    """The load sheds 4 kW, the PV gives up 2 kW, and the storage charges at 5 kW."""
    v_pu = voltages(info, step, ROUNDS - 1)
    record = StepRecord(
        step=step,
        time_s=900.0 * step,
        duration_s=900.0 if info.series else 0.0,
        rounds=ROUNDS,
        status="converged",
        cost=20 + step / 3,
        v_limits_pu=(0.95, 1.05),
        v_first_pu=voltages(info, step, 0),
        v_pu=v_pu,
        setpoints=np.array([[-6.0, -1 / 3 - step], [8.0, 1.0], [-5.0, 0.0]]),
        preferred=np.array([[-10.0, -1.0], [10.0, 0.0], [0.0, 0.0]]),
        dual_lower=(v_pu == v_pu.min()) * (100.0 + step),
        dual_upper=np.zeros_like(v_pu),
        energy_kwh=np.array([np.nan, np.nan, 1.25 * (step + 1)]),
        head_kw=100.0 + step,
        head_kvar=30.0,
        losses_kw=6.0,
        tap_operations=step % 2,
        capacitor_operations=0,
    )
    return replace(record, **changes)


def feed(writer, info, steps, every=4, **changes):
    for step in steps:
        for k in range(ROUNDS):
            v_pu = voltages(info, step, k)
            writer.round(RoundRecord(step * ROUNDS + k + 1, step, 900.0 * step + k, v_pu, 10.0 * k))
        writer.step(make_step(info, step, **changes))
        if info.series and (step + 1) % every == 0:
            writer.checkpoint({"step": np.array(step + 1), "rc1/duals": np.arange(3.0) * step})


def started(out, info, output=QUIET, resume=False):
    output = output.model_dump() | {"explain": False}
    scenario = load_scenario({"feeder": {"name": "ieee13"}, "output": output})
    writer = Recorder(out, scenario, SCENARIO, resume=resume)
    writer.start(info)
    return writer


def write_run(out, info, output=QUIET, ending=None, every=4, **changes):
    writer = started(out, info, output)
    feed(writer, info, range(info.steps), every, **changes)
    writer.finish(ending or ("completed" if info.series else "converged"))
    return out
