"""A HELICS broker that knows whom to expect, under a watchdog."""

from collections.abc import Sequence

from helics import lib

from voltfed.errors import RunError
from voltfed.phases import Phase
from voltfed.transport.helics.lookout import Latecomers, Lookout
from voltfed.transport.helics.network import LISTENER
from voltfed.transport.helics.node import Node, RemoteError, new_error, text
from voltfed.transport.helics.watchdog import Watchdog


def run_broker(watchdog: Watchdog, expected: Sequence[str], unnamed: int) -> None:
    """Serve the federates `expected` and `unnamed` more, until the federation ends.

    For the root broker they include those that join through the brokers of other hosts.
    """
    watchdog.enter(Phase.JOINING)
    network = watchdog.network
    count = len(expected) + unnamed
    expected = [name for name in expected if not name.endswith(LISTENER)]
    cores = len(expected) + unnamed
    network.check_interface()
    for port in network.broker_ports(cores):
        network.check_port(port)
    error = new_error()
    options = f"--federates={count} {network.broker_options()} {network.watchdog_options()}"
    # Not --globaltime: in 3.6.1 a 16-bit counter stalls it within 32,768 grants.
    options += " --terminate_on_error"
    handle = lib.helicsCreateBroker(network.core.encode(), b"", options.encode(), error)
    if error.error_code:
        task = "join the broker" if network.parent else "listen"
        raise RunError(f"cannot {task} at {network.address}: {text(error.message)}")
    node = watchdog.node = Node(handle, is_broker=True)

    def latecomers() -> Latecomers:
        joined = node.names("federates", network.silence_s)
        if joined is None or len(joined) >= count:
            return Latecomers()
        missing = [name for name in expected if name not in joined]
        missing = missing or ["a federate that is started elsewhere"]
        joined = {name.removesuffix(LISTENER) for name in joined}
        return Latecomers(
            missing,
            f"{', '.join(missing)} did not join within "
            f"{network.start_s:g} s (federation.deadlines.start); "
            f"{len(joined)} of {cores} did: {', '.join(sorted(joined))}",
        )

    watched = (expected, None) if network.parent else (None, latecomers)
    watchdog.enter(Phase.RUNNING, Lookout(watchdog.name, network, node, *watched))
    watchdog.waiting()
    while not lib.helicsBrokerWaitForDisconnect(handle, 100, error):
        if error.error_code:
            raise RemoteError(text(error.message))
    watchdog.enter(Phase.LEAVING)
    if message := node.last_words():
        raise RemoteError(message)
