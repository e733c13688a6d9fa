"""The paper's comparison of Algorithm 1 with the SDP relaxation."""

from dataclasses import replace

from voltfed.opendss import edits
from voltfed.opendss.loading import load_model
from voltfed_runner.feeders.bundled import bundled_feeders
from voltfed_runner.reproduce.runs import IEEE123, IMPROVED_CONTROL, LIMITS_PU, Case, Runs, replay
from voltfed_runner.reproduce.section import Section, Table, agreement

ROUNDS = 300
SOLVED_PU = 1e-3
"""An answer counts as solved if OpenDSS finds it this near to the limits."""
_LOAD_SCALES = {"not binding": 1.0, "binding": 2.0}
_PAPER = {  # The seconds of improved control and of the SDP, and whether the SDP solved the OPF.
    ("IEEE 37", "not binding"): (1.20, 2.36, True),
    ("IEEE 37", "binding"): (1.81, 4.70, False),
    ("IEEE 123", "not binding"): (3.23, 35.25, True),
    ("IEEE 123", "binding"): (4.87, 59.38, False),
}


def ieee37_as_wye() -> Case:
    """IEEE 37 as the paper's model needs it, and otherwise set up like its IEEE 123.

    A grounded source replaces the substation and the regulators, and each delta load goes from its
    first phase to ground: a-b to a, b-c to b and c-a to c.
    """
    dss = load_model(bundled_feeders()["ieee37"])
    commands = [
        "batchedit regcontrol..* enabled=no",
        "batchedit transformer..* enabled=no",
        "disable line.jumper",
        "edit vsource.source bus1=799r basekv=4.8 z1=[0 1e-5] z0=[0 1e-5]",
    ]
    for name in edits.enabled_elements(dss, "load"):
        place = edits.connection(dss, name)
        first = f"bus1={str(place['bus1']).rpartition('.')[0]}.0 kv={4.8 / 3**0.5}"
        commands.append(f"edit {name} conn=wye {first if place['phases'] == 1 else ''}")
    changes = {
        "feeder.name": "ieee37",
        "feeder.commands": tuple(commands),
        "limits.exclude": (),
        "regions.roots": ("705", "713", "727", "730"),
    }
    return Case("IEEE 37", IEEE123.scenario, tuple(changes.items()))


def sdp(runs: Runs) -> Section:
    from voltfed_runner.reproduce.relaxation import solve_relaxation

    section = Section(
        "Improved control against the SDP relaxation",
        f"Improved control runs {ROUNDS} rounds, with the paper's IEEE 123 steps on both feeders. "
        "The limits do not bind at the published loads, and bind at twice those. IEEE 37 has only "
        "delta loads, which the paper's model lacks: each is moved from its first phase to ground, "
        "and a grounded source at 1.05 pu replaces the substation and regulators. Every answer is "
        f"replayed in OpenDSS, and counts as solved within {SOLVED_PU:g} pu of the limits. The "
        "rank-one gap is the largest ratio of a line's second eigenvalue to its first, for the "
        "least currents that go with the answer. Times are CPU seconds: the rounds, with their "
        "power flows, and Clarabel's solve, without building the model.",
        "both methods solve the OPF where no limit binds. Where one binds, the relaxation is not "
        "of rank one and fails. Improved control is 2 to 12 times as fast as SeDuMi.",
    )
    answers: list[list[object]] = []
    times: list[list[object]] = []
    for feeder in [ieee37_as_wye()] + [IEEE123] * (not runs.quick):
        for limits, scale in _LOAD_SCALES.items():
            case = replace(feeder, changes=(*feeder.changes, ("feeder.load_scale", scale)))
            run = runs.primal_dual(case, *IMPROVED_CONTROL, rounds=ROUNDS)
            runs.say(f"  {case.title}: SDP relaxation, {limits}")
            study = case.study()
            relaxed, best = solve_relaxation(study), runs.optimum(case).last
            paper_run_s, paper_sdp_s, paper_solved = _PAPER[case.title, limits]
            verdicts = []
            for method, answer, gap, expected in (
                ("improved control", run.last, None, True),
                ("SDP", relaxed, relaxed.rank_gap, paper_solved),
            ):
                v_pu = replay(study, answer.setpoints)
                beyond = max(LIMITS_PU[0] - v_pu.min(), v_pu.max() - LIMITS_PU[1])
                solved = bool(beyond < SOLVED_PU)
                result = [answer.cost, best.cost, answer.v_pu.min(), v_pu.min(), gap]
                said = ("yes" if flag else "no" for flag in (solved, expected))
                answers.append([case.title, limits, method, *result, *said])
                outcome = "solves it" if solved else "fails"
                verdicts.append(f"{method} {outcome} ({agreement(solved == expected)})")
            run_s = sum(run.cpu_s.values())
            speedup = relaxed.solver_s / run_s
            paper = [paper_run_s, paper_sdp_s, paper_sdp_s / paper_run_s]
            times.append([case.title, limits, run_s, relaxed.solver_s, speedup, *paper])
            section.ours.append(
                f"{case.title}, {limits}: {verdicts[0]}, the {verdicts[1]}, and "
                f"{'improved control' if speedup > 1 else 'the SDP'} is faster "
                f"({agreement(speedup > 1)})."
            )
    answer_columns = {
        **dict.fromkeys(("Feeder", "Limits", "Method"), ""),
        **dict.fromkeys(("Cost, kW²", "Optimum, kW²"), ",.1f"),
        **dict.fromkeys(("Lowest as claimed, pu", "Lowest in OpenDSS, pu"), ".4f"),
        "Rank-one gap": ".1e",
        **dict.fromkeys(("Solved", "In the paper"), ""),
    }
    titles = ("Improved control, s", "SDP, s", "Speed-up")
    titles_twice = [*titles, *(f"Paper: {title}" for title in titles)]
    time_columns = {"Feeder": "", "Limits": "", **dict.fromkeys(titles_twice, ".2f")}
    section.tables = [Table("sdp", answer_columns, answers), Table("sdp-time", time_columns, times)]
    return section
