"""What wrong forecasts cost a day-ahead plan, and whether the federation plans as one process does.

    python -m benchmarks.forecasts [--seeds 3] [--step 2h] [--regions 1 4 16]

Both use the bundled scenario ieee123-tariff. A saving is measured from the bill with no control.
"""

import argparse
from typing import Any

from voltfed_runner import Results, run

SCENARIO = "ieee123-tariff"
ERROR = 0.2
TOLERANCE_PU = 1e-4


def steps_outside(results: Results) -> int:
    steps, limits = results.steps_frame(), results.scenario["limits"]
    low, high = limits["v_min"] - TOLERANCE_PU, limits["v_max"] + TOLERANCE_PU
    return int(((steps.v_min < low) | (steps.v_max > high)).sum())


def compare_forecasts(base: dict[str, Any], seeds: int) -> None:
    def each(method: str) -> dict[str, str]:
        return dict.fromkeys(("load", "sun", "price"), method)

    idle = run(SCENARIO, overrides=base | {"control.method": "none"})
    idle_bill = idle.summary["bill"]["total"]
    print(f"No control: bill {idle_bill:,.2f}; {steps_outside(idle)} steps outside the limits")
    cases: dict[str, dict[str, Any]] = {"True forecasts": {}}
    for seed in range(seeds):
        noisy = each("noisy") | {"error": ERROR, "seed": seed}
        cases[f"{ERROR:.0%} error, seed {seed}"] = {"forecast": noisy}
    cases["Persistence"] = {"forecast": each("persistence")}
    cases["No look-ahead"] = {"control.horizon": None}
    best = None
    for label, overrides in cases.items():
        results = run(SCENARIO, overrides=base | overrides)
        saving = idle_bill - results.summary["bill"]["total"]
        best = best or saving
        print(
            f"{label}: saves {saving:,.2f}, so {1 - saving / best:.1%} of the saving is lost; "
            f"{steps_outside(results)} steps outside the limits",
            flush=True,
        )


def compare_federation(base: dict[str, Any], counts: list[int]) -> None:
    for count in counts:
        overrides = base | {"regions.count": count}
        here, there = (run(SCENARIO, overrides=overrides, in_process=way) for way in (True, False))
        power = abs(here.setpoints_frame() - there.setpoints_frame()).max(axis=None)
        voltage = abs(here.voltages_frame() - there.voltages_frame()).max(axis=None)
        print(
            f"{here.summary['regions']} regions: the federation differs by {power:.1e} kW and "
            f"{voltage:.1e} pu; bill {there.summary['bill']['total']:,.2f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--step", default="2h")
    parser.add_argument("--regions", type=int, nargs="*", default=[1, 4, 16])
    options = parser.parse_args()
    compare_forecasts({"time.step": options.step}, options.seeds)
    compare_federation({"time.step": options.step}, options.regions)


if __name__ == "__main__":
    main()
