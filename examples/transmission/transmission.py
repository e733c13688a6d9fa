"""A synthetic 115 kV grid as a federate: it takes two feeders' power and gives their voltage.

Halfway through each period it reads what the feeders drew at its start; they use its answer at the
start of the next. See north.toml.

With --dispatch it also asks north for a point inside the region that north offers.
See dispatch.toml.
"""

import cmath
import csv
import math
import statistics
import sys

import helics
import pandapower

FEEDERS = ("north", "south")
PERIOD_S, TRIP_S, END_S = 1.0, 20.0, 40.0


def build_grid():
    """A plant feeds north by two lines, and north feeds south by one."""
    net = pandapower.create_empty_network()
    plant, north, south = (pandapower.create_bus(net, 115, name) for name in ("plant", *FEEDERS))
    pandapower.create_ext_grid(net, plant, vm_pu=1.03)
    for start, end, length_km in ((plant, north, 45), (plant, north, 45), (north, south, 30)):
        pandapower.create_line_from_parameters(net, start, end, length_km, 0.12, 0.39, 9.5, 0.6)
    for bus in (north, south):
        pandapower.create_load(net, bus, p_mw=0)
    return net


class Dispatcher:
    """Asks north for the middle of the corners that it offers at each load step."""

    def __init__(self, federate):
        self.offer = federate.register_subscription("north/flexibility")
        self.ranges = [
            federate.register_global_publication(f"transmission/north/{side}", "double")
            for side in ("kw_min", "kw_max", "kvar_min", "kvar_max")
        ]

    def answer(self, time_s):
        if self.offer.is_updated() and (corners := self.offer.vector):
            kw, kvar = statistics.mean(corners[::2]), statistics.mean(corners[1::2])
            for side, value in zip(self.ranges, (kw, kw, kvar, kvar), strict=True):
                side.publish(value)
            print(f"At {time_s} s north is asked for {kw:.1f} kW and {kvar:.1f} kvar")


def main(name, core, core_init, *options):
    net = build_grid()
    info = helics.helicsCreateFederateInfo()
    info.core_type, info.core_init = core, core_init
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = helics.helicsCreateValueFederate(name, info)
    powers = [federate.register_subscription(f"{feeder}/head_power") for feeder in FEEDERS]
    voltages = [
        federate.register_global_publication(f"transmission/{feeder}/voltage", "complex")
        for feeder in FEEDERS
    ]
    dispatcher = Dispatcher(federate) if "--dispatch" in options else None
    federate.enter_executing_mode()

    with open("buses.csv", "w", newline="", encoding="utf-8") as file:
        log = csv.writer(file)
        log.writerow(["time_s", "bus", "p_mw", "q_mvar", "v_pu", "angle_deg"])
        for period in range(round(END_S / PERIOD_S)):
            time_s = federate.request_time((period + 0.5) * PERIOD_S)
            if dispatcher:
                dispatcher.answer(time_s)
            mva = [power.complex for power in powers]
            net.load.p_mw, net.load.q_mvar = [s.real for s in mva], [s.imag for s in mva]
            net.line.loc[0, "in_service"] = time_s < TRIP_S
            pandapower.runpp(net, numba=False)
            solved = net.res_bus.loc[net.load.bus].itertuples()
            for feeder, bus, voltage in zip(FEEDERS, solved, voltages, strict=True):
                voltage.publish(cmath.rect(bus.vm_pu, math.radians(bus.va_degree)))
                log.writerow([time_s, feeder, bus.p_mw, bus.q_mvar, bus.vm_pu, bus.va_degree])
    federate.disconnect()


if __name__ == "__main__":
    main(*sys.argv[1:])
