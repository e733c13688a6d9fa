"""Every topic: its key and the names of its elements. `messages` has the type that each carries."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from voltfed.network.area import Area
from voltfed.network.outlook import Orders
from voltfed.protocol.party import Names, Topic
from voltfed.protocol.stamps import HEADER

GRID, CC, HUB = "grid", "cc", "hub"
PQ = ("p", "q")
DEVICE_FLAGS = ("solved", "conditions_round", "applied_round", "acknowledged")
BOUNDARY_FIELDS = ("v_pu", "angle_deg", "p", "q", "dual_sum", "dual_sum_angle")
METER_FIELDS = ("bad", "detectable_pu", "unexplained")
BOUNDS = ("p_preferred", "q_preferred", "p_min", "q_min", "p_max", "q_max")

CLOCK = Topic(
    "grid/clock", GRID, None, "", "0 run, 1 idle until next_time_s, 2 stop",
    (*HEADER, "state", "next_time_s"),
)  # fmt: skip
STATUS = Topic(
    "cc/status", CC, None, "", "0 running, 1 converged, 2 infeasible, 3 stalled",
    (*HEADER, "verdict", "judged_round"), optional=True,
)  # fmt: skip
ITERATION_FIELDS = ("round", "planning", "residual", "barrier", "gap", "cost", "penalty")
ITERATIONS = Topic(
    "cc/iterations", CC, None, "", f"for each of the optimiser's: {', '.join(ITERATION_FIELDS)}",
    optional=True,
)  # fmt: skip


class _Layout:
    """The header, plain `fields`, then for each group its fields for each of its names in turn.

    A large feeder has many such names, so they are spelt out only when they are asked for.
    """

    def __init__(self, fields: Sequence[str], *groups: tuple[Sequence[str], Sequence[str]]) -> None:
        self._fields, self._groups = (*HEADER, *fields), groups
        self._size = len(self._fields) + sum(len(names) * len(each) for names, each in groups)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[str]:
        yield from self._fields
        for names, each in self._groups:
            yield from (f"{name}:{field}" for name in names for field in each)


class AreaTopics:
    """The topics between the grid and one controller."""

    def __init__(self, area: Area, needs_flows: bool = False, lines: Iterable[str] = ()) -> None:
        name, devices = area.name, area.device_names

        def measured(key: str, unit: str, description: str, layout: Names = ()) -> Topic:
            optional = key in ("admittance", "orders", "primitives") or (
                key == "flows" and not needs_flows
            )
            return Topic(f"grid/{name}/{key}", GRID, name, unit, description, layout, optional)

        self.voltages = measured(
            "voltages", "V", "node voltages; NaN without a meter",
            _Layout((), (area.nodes, ("re", "im"))),
        )  # fmt: skip
        self.voltages = replace(self.voltages, base_v=tuple(area.base_v.tolist()))
        self.flows = measured(
            "flows", "kW", "line flow into each node from upstream", _Layout((), (area.nodes, PQ))
        )
        self.flows = replace(self.flows, lines=lines)
        self.devices = measured(
            "devices", "kW", "what the devices inject", _Layout(DEVICE_FLAGS, (devices, PQ))
        )
        self.conditions = measured(
            "conditions", "kW", "limits, device bounds and nominal injections",
            _Layout(
                ("v_min_pu", "v_max_pu", "controlled"),
                (devices, BOUNDS),
                (area.injections.names, ("p_nominal", "q_nominal")),
            ),
        )  # fmt: skip
        self.admittance = measured(
            "admittance", "S", "changes since the start: row node, column node, G, B for each"
        )
        self.setpoints = Topic(
            f"{name}/setpoints", name, GRID, "kW", "injections to apply at the next round",
            _Layout((), (devices, PQ)),
        )  # fmt: skip
        monitors = area.monitors.names
        self.duals = Topic(
            f"{name}/duals", name, None, "", "kW^2 per pu^2 of squared voltage",
            _Layout((), (monitors, ["lower"]), (monitors, ["upper"])), optional=True,
        )  # fmt: skip

        self.orders = measured(
            "orders", "", "prices and the range at the source",
            _Layout((*Orders._fields, "saved_step")),
        )  # fmt: skip
        self.primitives = measured(
            "primitives", "S", "changes since the start: conductor, node, G, B for each"
        )
        stepped = [element.name for element in area.stepped]
        self.positions = measured(
            "positions", "", "taps in pu, and capacitor steps closed",
            _Layout((), (stepped, ("position", "lowest", "highest"))),
        )  # fmt: skip
        self.commands = Topic(
            f"{name}/positions", name, GRID, "", "positions to take with the set-points",
            _Layout((), (stepped, ["position"])),
        )  # fmt: skip
        self.outlook = measured("outlook", "", "what is expected of the load steps to come")

        def result(key: str, description: str, layout: Names = ()) -> Topic:
            return Topic(f"{name}/{key}", name, None, "", description, layout, optional=True)

        self.prices = result(
            "prices", "the cost of a kW and a kvar drawn", _Layout((), (monitors, PQ))
        )
        self.multipliers = result("multipliers", "the duals of the limits other than voltage")
        self.plan = result("plan", "each store's planned power and energy")
        self.estimates = result(
            "estimates", "the estimator's voltages in pu, and its opinion of each meter",
            _Layout((), (monitors, ("v_pu", "sigma_pu")), (area.nodes, METER_FIELDS)),
        )  # fmt: skip
        self.uncertainty = measured(
            "uncertainty", "", "the standard deviation of each limited voltage, in pu",
            _Layout((), (monitors, ["sigma_pu"])),
        )  # fmt: skip

        self.current_errors = measured(
            "current_errors", "A", "what an estimate adds to each conductor's current: re, im"
        )

        self.measurements = [
            self.voltages,
            self.flows,
            self.devices,
            self.conditions,
            self.admittance,
            self.orders,
        ]
        self.measurements += [self.primitives] * (area.conductors is not None)
        self.measurements += [self.positions] * bool(stepped) + [self.outlook] * area.plans_ahead
        if area.estimated_by == "grid":
            self.measurements += [self.uncertainty, *[self.current_errors] * bool(area.conductors)]
        self.results = [self.prices, self.multipliers] + [self.plan] * area.plans_ahead
        """What a controller publishes for the record alone, beside its duals."""
        self.answers = [self.setpoints, self.duals, *[self.commands] * bool(stepped), *self.results]
        self.answers += [self.estimates] * (area.estimated_by == "controllers")


def frame_topics(region: str, parent: str = CC) -> tuple[Topic, Topic]:
    """The topics up from a controller to the one above it, and down to it."""
    return (
        Topic(f"{region}/up", region, parent, "", "a frame for the controller above"),
        Topic(f"{parent}/{region}/down", parent, region, "", "a frame for the controller below"),
    )


def estimation_topics(region: str, parent: str) -> tuple[Topic, Topic]:
    """The state estimator's, up from a controller and down to it."""
    return (
        Topic(f"{region}/estimation", region, parent, "", "the estimator's report of a region"),
        Topic(f"{parent}/{region}/estimation", parent, region, "", "the estimator's order to it"),
    )


def root_duals(parent: str, region: str, root: Sequence[str]) -> Topic:
    return Topic(
        f"{parent}/{region}/duals", parent, None, "",
        "the cost of a kW and a kvar drawn at the root", _Layout((), (root, PQ)), optional=True,
    )  # fmt: skip


def boundary(region: Area) -> Topic:
    root = [region.nodes[k] for k in region.root]
    return Topic(
        f"{region.name}/boundary", region.name, None, "",
        "the root's voltage, its flow from upstream in kW and kvar, and the weighted sums of duals",
        _Layout(["measured_round"], (root, BOUNDARY_FIELDS)), optional=True,
        lines=region.root_lines,
    )  # fmt: skip


def model_topics(region: str, ports: Sequence[str]) -> tuple[Topic, Topic]:
    """With model voltages: a region's total injection, and the squared voltage above its root."""
    totals, above = _Layout((), (ports, PQ)), _Layout((), (ports, ["v_squared"]))
    return (
        Topic(f"{region}/totals", region, CC, "kW", "the region's injection by phase", totals),
        Topic(f"cc/{region}/model", CC, region, "", "lossless pu^2 above the root", above),
    )
