"""Toy parties. Run as a script, this file is one process of a federation of them."""

import atexit
import json
import os
import random
import signal
import sys
import time

import numpy as np

from voltfed.collection import collect_seldom
from voltfed.errors import MessageError
from voltfed.protocol.party import Impairment, Topic
from voltfed.protocol.timing import Timing
from voltfed.transport.helics.network import Network, Placement
from voltfed.units import NS_PER_S

DOWN = Topic("grid/rc1/down", "grid", "rc1", "pu^2", "a count", ("now", "twice"))
EMPTY = Topic("grid/rc1/empty", "grid", "rc1", optional=True)
UP = Topic("rc1/grid/up", "rc1", "grid")


class Toy:
    """Wakes once a second, sends the time, and prints what it has received."""

    impairment = Impairment()

    def __init__(self, name, rounds, twist):
        self.name, self.rounds, self.twist = name, rounds, twist
        self.publishes = [t for t in (DOWN, EMPTY, UP) if t.sender == name]
        self.subscribes = [t for t in (DOWN, EMPTY, UP) if t.receiver == name]
        self.wake_ns = 0 if name == "grid" else 1000

    def act(self, now_ns, inbox):
        print(json.dumps([now_ns, [{k: v.tolist() for k, v in p.items()} for p in inbox]]))
        if now_ns > NS_PER_S:
            self.misbehave()
        self.wake_ns = now_ns + NS_PER_S if now_ns < (self.rounds - 1) * NS_PER_S else None
        sent = np.array([now_ns, -1.0, 2 * now_ns, -1.0])[::2]
        return {t.key: np.empty(0) if t is EMPTY else sent for t in self.publishes}

    def misbehave(self):
        if self.twist == "raise":
            raise MessageError("the stamp is 3, not 4")
        if self.twist == "sleep":
            time.sleep(60)
        if self.twist == "die":
            os._exit(9)
        if self.twist == "kill the broker":
            os.kill(int(sys.argv[3]), signal.SIGKILL if os.name == "posix" else signal.SIGTERM)
            self.twist = None


TIMING = Timing(NS_PER_S)
CHAIN = ("grid", "cc", "rc1", "rc2", "rc3")
LINKS = [("grid", name) for name in CHAIN[1:]] + [("cc", "rc1"), ("rc1", "rc2"), ("cc", "rc3")]
CHATTER = [Topic(f"{a}/{b}", a, b) for link in LINKS for a, b in (link, link[::-1])]


class Gossip(Toy):
    """A controller that wakes in slots of its own choosing, and sends on some of its topics."""

    def __init__(self, name, twist=None):
        self.name, self.twist, self.rng = name, twist, random.Random(name)
        self.publishes = [t for t in CHATTER if t.sender == name]
        self.subscribes = [t for t in CHATTER if t.receiver == name]
        self.wakes = [
            TIMING.at(period, slot)
            for period in (0, 1, 2, 5)
            for slot in ([0] if name == "grid" else sorted(self.rng.sample(range(1, 30), 12)))
        ]
        self.wakes += [TIMING.at(6, 0)]  # All leave together.
        self.wake_ns = self.wakes.pop(0)

    def act(self, now_ns, inbox):
        heard = [{k: v.tolist() for k, v in packet.items()} for packet in inbox]
        print(json.dumps([self.name, now_ns, heard]))
        if now_ns > NS_PER_S:
            self.misbehave()
        self.wake_ns = self.wakes.pop(0) if self.wakes else None
        chosen = [t for t in self.publishes if self.rng.random() < 0.6 or self.name == "grid"]
        return {t.key: np.array([now_ns, self.rng.random()]) for t in chosen}


class Heckler:
    """An extension that logs its calls, and publishes or sends something of its own."""

    def __init__(self, garbage_to):
        self.garbage_to = garbage_to

    def register(self, federate, prefix):
        self.out = federate.register_global_publication(f"{prefix}heckle", "double")
        self.back = federate.register_subscription(f"{prefix}heckle")
        self.endpoint = federate.register_global_endpoint("heckler") if self.garbage_to else None

    def initialize(self):
        self.out.publish(-5.0)

    def before(self, now_ns):
        print(json.dumps(["before", now_ns, self.back.double]))

    def after(self, now_ns):
        self.out.publish(now_ns / NS_PER_S)
        if self.endpoint:
            self.endpoint.send_data(b"VFD1\1\0\0\0", self.garbage_to)


class SlowToLeave:
    """HELICS's library, on a machine that pauses a process as soon as it has disconnected."""

    def __init__(self, lib):
        self.lib = lib

    def __getattr__(self, name):
        return getattr(self.lib, name)

    def helicsFederateDisconnect(self, *arguments):
        self.lib.helicsFederateDisconnect(*arguments)
        time.sleep(2.5)


class Printer:
    def alarm(self):
        return None

    def report(self, error):
        print(f"error: {error}", file=sys.stderr, flush=True)

    def salvage(self, error):
        print("salvaged", file=sys.stderr, flush=True)


def main(name, options):
    import helics

    from voltfed.transport.helics import federate
    from voltfed.transport.helics.broker import run_broker
    from voltfed.transport.helics.federate import Federate
    from voltfed.transport.helics.watchdog import Watchdog

    placement = Placement(**options["placement"])
    twist = options["twists"].get(name)
    with Watchdog(placement.prefix + name, Network(**options["network"]), Printer()) as watchdog:
        if twist == "linger":  # It has disconnected, and is slow to say that it is done.
            federate.lib = SlowToLeave(helics.lib)
        if name == "broker":
            run_broker(watchdog, options["names"], 0)
        elif options["gossip"]:
            guests = [guest for guest, home in placement.homes.items() if home == name]
            Federate(watchdog, placement).run([Gossip(n, twist) for n in (name, *guests)])
        else:
            hecklers = {"heckle": [Heckler(None)], "garbage": [Heckler("rc1/link/grid")]}
            rounds = {"outstay": 10**6}.get(twist, 3)
            Federate(watchdog, placement).run([Toy(name, rounds, twist)], hecklers.get(twist, []))
    if twist in ("hang a query", "ask late"):
        atexit.register(
            lambda: print(json.dumps(["torn down", watchdog.node.ask("core", "name", 5)]))
        )
    if twist == "hang a query":
        watchdog.node._execute = lambda *_: time.sleep(60)
        watchdog.node.ask("core", "name", 0)
    return watchdog.conclude()


if __name__ == "__main__":
    collect_seldom()
    sys.exit(main(sys.argv[1], json.loads(sys.argv[2])))
