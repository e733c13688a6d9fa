"""500 electric vehicles on the 8500-node feeder: charging on arrival, and by a day-ahead plan.

    python -m benchmarks.vehicles [--vehicles 500] [--step 1h] [--regions 4]

The sessions, the loads' shape and the tariff are synthetic. The vehicles stand in pairs behind
service transformers, every one of which is limited to its normal rating.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.startup import master_8500
from voltfed.opendss.loading import load_model
from voltfed_runner import run
from voltfed_runner.feeders.bundled import bundled_scenarios

PROFILES = bundled_scenarios()["ieee13-street"].with_name("profiles")
FROM_NOON = {"start": "12h", "repeat": True}


def write_sessions(path: Path, master: Path, count: int) -> None:
    dss, random = load_model(master), np.random.default_rng(0)
    buses = sorted({dss.CktElement.BusNames()[0].partition(".")[0] for _ in dss.Loads})
    homes = random.choice(buses, (count + 1) // 2, replace=False).repeat(2)[:count]
    arrival_h = random.normal(18, 1.2, count).clip(15, 22)
    departure_h = random.normal(31.25, 0.7, count).clip(29, 34)
    rows = zip(homes, arrival_h, departure_h, random.uniform(8, 28, count), strict=True)
    lines = [f"car{k},{bus},{a:.2f},{d:.2f},{kwh:.1f}" for k, (bus, a, d, kwh) in enumerate(rows)]
    path.write_text("\n".join(["vehicle,bus,arrival (h),departure (h),kwh", *lines]))


def scenario_of(master: Path, sessions: Path, step: str, regions: int) -> dict[str, Any]:
    day = {"file": str(PROFILES / "synthetic-day.csv"), "column": "load", "average": True}
    return {
        "feeder": {
            "master": str(master),
            "load_scale": 0.5,
            "controls": "frozen",
            "vehicles": [{"file": str(sessions), "kw": 7.2, "efficiency": 0.92, "start": "12h"}],
        },
        "limits": {"v_min": 0.9, "v_max": 1.1, "ratings": [{"match": "transformer.t*"}]},
        "regions": {"count": regions},
        "cost": {"energy_price": {"file": str(PROFILES / "synthetic-tariff.csv"), **FROM_NOON}},
        "devices": [{"match": "vehicle.*", "weight": 0}],
        "control": {"horizon": "24h"},
        "time": {"duration": "24h", "step": step},
        "profiles": [{"match": "load.*", **day, **FROM_NOON}],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--vehicles", type=int, default=500)
    parser.add_argument("--step", default="1h")
    parser.add_argument("--regions", type=int, default=4)
    options, master = parser.parse_args(), master_8500()
    with tempfile.TemporaryDirectory(prefix="voltfed-") as folder:
        write_sessions(sessions := Path(folder) / "sessions.csv", master, options.vehicles)
        scenario = scenario_of(master, sessions, options.step, options.regions)
        for label, method in ("On arrival", "none"), ("Planned", "newton"):
            began = time.perf_counter()
            results = run(scenario, overrides={"control.method": method})
            loading = results.branches_frame()["loading_max"].filter(regex=r"^transformer\.t")
            left, summary = results.departures_frame(), results.summary
            print(
                f"{label}: {(left.lacking_kwh == 0).sum()} of {len(left)} vehicles leave charged; "
                f"{(loading > 1.001).sum()} of {len(loading):,} transformers are overloaded, the "
                f"worst at {loading.max():.1%}; {summary['v_min']:.3f} to {summary['v_max']:.3f} "
                f"pu; bill {summary['bill']['total']:,.0f}; {results.rounds} rounds in "
                f"{time.perf_counter() - began:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
