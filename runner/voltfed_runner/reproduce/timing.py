"""The paper's timing table."""

import time

from threadpoolctl import threadpool_limits

from voltfed_runner.reproduce.dense import DenseLinearControl
from voltfed_runner.reproduce.runs import (
    FEEDER4518,
    IMPROVED_CONTROL,
    LINEAR_CONTROL,
    Case,
    Run,
    Runs,
    replay,
)
from voltfed_runner.reproduce.section import Section, Table, agreement

_METHODS = ("improved, hierarchical", "linear, hierarchical", "linear, centralised dense")
_PAPER_REGIONS_S = ((225.02, 141.02, 204.64, 53.08), (198.22, 103.47, 168.52, 52.96), ())
_PAPER_TOTAL_S = (1003.78, 570.49, 2229.93)


def timing(runs: Runs, case: Case = FEEDER4518) -> Section:
    section = Section(
        "Time by region and in total",
        f"CPU seconds for {runs.rounds:,} rounds on {case.title}, in one process and one thread, "
        "without start-up. Both linear controls act on the lossless model's voltages. A "
        "controller's time includes reading and writing its messages, and the grid's is one "
        "OpenDSS power flow a round. The paper's times are for 2,000 rounds on its own laptop, so "
        "compare ratios.",
        "improved control takes 1.19 times as long as linear in the regions and 1.76 times in "
        "total, and centralised control takes 2.22 times as long as improved in total.",
    )
    improved, linear = (runs.primal_dual(case, *c) for c in (IMPROVED_CONTROL, LINEAR_CONTROL))
    runs.say(f"  {case.title}: centralised dense control, {runs.rounds:,} rounds")
    dense_s, dense_grid_s, difference_kw = _time_dense(case, linear)

    regions = improved.info.areas[1:]
    by_region = [[run.cpu_s[name] for name in regions] for run in (improved, linear)] + [[]]
    centre_s = [improved.cpu_s["cc"], linear.cpu_s["cc"], dense_s]
    grid_s = [improved.cpu_s["grid"], linear.cpu_s["grid"], dense_grid_s]
    control_s = [sum(each) + centre for each, centre in zip(by_region, centre_s, strict=True)]
    total_s = [control + grid for control, grid in zip(control_s, grid_s, strict=True)]
    rows: list[list[object]] = []
    for k, method in enumerate(_METHODS):
        sides = [("ours", by_region[k], centre_s[k], grid_s[k], total_s[k])]
        paper = ("paper", _PAPER_REGIONS_S[k], None, None, _PAPER_TOTAL_S[k])
        for whose, each, *rest in [*sides, paper] if case == FEEDER4518 else sides:
            cells = [*each, sum(each)] if each else [None] * (len(regions) + 1)
            rows.append([method, whose, *cells, *rest])
    titles = [f"Region {k + 1}" for k in range(len(regions))]
    titles += ["All regions", "Centre", "Grid", "Total"]
    columns = {"Control": "", "Source": "", **{f"{title}, s": ",.2f" for title in titles}}
    section.tables = [Table("timing", columns, rows)]

    in_regions = sum(by_region[0]) / sum(by_region[1])
    section.ours = [
        f"Improved control takes {in_regions:.2f} times as long as linear in the regions "
        f"({'slower' if in_regions > 1 else 'faster'}, {agreement(in_regions > 1)}) and "
        f"{total_s[0] / total_s[1]:.2f} times in total.",
        f"Centralised control takes {total_s[2] / total_s[0]:.2f} times as long as improved in "
        f"total, and {control_s[2] / control_s[0]:.2f} times without the grid.",
        f"The two linear controls' last set-points differ by at most {difference_kw:.0e} kW.",
    ]
    return section


def _time_dense(case: Case, hierarchical: Run) -> tuple[float, float, float]:
    """The controller's and the grid's CPU time for as many rounds as `hierarchical` had, and the
    largest difference in kW between the set-points that the two last applied."""
    study = case.study()
    control, control_s, grid_s = DenseLinearControl(study), 0.0, 0.0
    with threadpool_limits(1):
        for _ in range(hierarchical.last.rounds):
            start = time.process_time()
            replay(study, control.setpoints)
            solved = time.process_time()
            control.step()
            grid_s += solved - start
            control_s += time.process_time() - solved
    return control_s, grid_s, float(abs(study.plant.setpoints - hierarchical.last.setpoints).max())
