"""A HELICS broker that knows whom to expect, under a watchdog."""

from collections.abc import Callable, Sequence

from helics import lib

from voltfed.errors import RunError
from voltfed.transport.helics.network import LISTENER, can_listen
from voltfed.transport.helics.node import Node, RemoteError, new_error, text
from voltfed.transport.helics.watchdog import Watchdog


def run_broker(
    watchdog: Watchdog, expected: Sequence[str], unnamed: int, on_listening: Callable[[], None]
) -> None:
    """Serve one federation of the federates `expected` and `unnamed` more, until it ends."""
    network = watchdog.network
    count = len(expected) + unnamed
    expected = [name for name in expected if not name.endswith(LISTENER)]
    cores = len(expected) + unnamed
    network.check_interface()
    for port in range(network.port, network.port + network.port_count(cores)):
        if not can_listen(network.interface, port):
            raise RunError(
                f"port {port} on {network.interface} is in use; "
                "choose another federation.port, or leave it out to get a free one"
            )
    error = new_error()
    options = f"--federates={count} {network.broker_options()} {network.watchdog_options()}"
    # Not --globaltime: in 3.6.1 a 16-bit counter stalls it within 32,768 grants.
    options += " --terminate_on_error"
    handle = lib.helicsCreateBroker(network.core.encode(), b"", options.encode(), error)
    if error.error_code:
        raise RunError(f"cannot listen at {network.address}: {text(error.message)}")
    node = Node(handle, is_broker=True)

    def absentees() -> str | None:
        joined = node.names("federates", network.silence_s)
        if joined is None or len(joined) >= count:
            return None
        joined = {name.removesuffix(LISTENER) for name in joined}
        missing = [name for name in expected if name not in joined]
        return (
            f"{', '.join(missing) or 'a federate that is started elsewhere'} did not join within "
            f"{network.start_s:g} s (federation.deadlines.start); "
            f"{len(joined)} of {cores} did: {', '.join(sorted(joined))}"
        )

    watchdog.node, watchdog.peers, watchdog.absentees = node, None, absentees
    watchdog.waiting()
    on_listening()
    while not lib.helicsBrokerWaitForDisconnect(handle, 100, error):
        if error.error_code:
            raise RemoteError(text(error.message))
    if message := node.last_words():
        raise RemoteError(message)
