"""A HELICS core or broker, as the watchdog's thread may use it while the main one is blocked."""

import json
import queue
import threading
from typing import Any

from helics import ffi, lib

from voltfed.errors import RunError

_ERROR_CODE = lib.HELICS_ERROR_EXECUTION_FAILURE
_ERROR_LEVEL = lib.HELICS_LOG_LEVEL_ERROR


class RemoteError(RunError):
    """The federation ended for a cause that lies in another process."""


def new_error() -> Any:
    return ffi.new("HelicsError *", lib.helicsErrorInitialize())


def close_library() -> None:
    """What an orderly exit does: a core's last messages are sent before the process ends."""
    lib.helicsCloseLibrary()


def text(pointer: Any) -> str:
    return ffi.string(pointer).decode(errors="replace") if pointer else ""


class Node:
    """This process's core, or its broker."""

    def __init__(self, handle: Any, *, is_broker: bool = False) -> None:
        self.handle = handle
        self._is_broker = is_broker
        self._execute = lib.helicsQueryBrokerExecute if is_broker else lib.helicsQueryCoreExecute
        self._error = lib.helicsBrokerGlobalError if is_broker else lib.helicsCoreGlobalError
        self._connected = lib.helicsBrokerIsConnected if is_broker else lib.helicsCoreIsConnected
        self._asking = threading.Condition()
        self._unanswered = 0
        self._retired = False

    @property
    def connected(self) -> bool:
        return bool(self._connected(self.handle))

    def end_federation(self, message: str) -> None:
        self._error(self.handle, _ERROR_CODE, message.encode(errors="replace"), ffi.NULL)

    def last_words(self) -> str | None:
        """The first error in the log. A global error that comes between calls is only there."""
        answer = self.ask("broker" if self._is_broker else "core", "logs", 1.0)
        logs = answer.get("logs", []) if isinstance(answer, dict) else []
        errors = (log for log in logs if log["level"] == _ERROR_LEVEL)
        # A tcp core also logs a failed send to a federate that has just left in good order.
        return next((log["message"] for log in errors if "commERROR" not in log["header"]), None)

    def ended_early(self, name: str) -> RemoteError:
        """The error of the federate `name`, once the federation has ended without it."""
        plain = f"the broker ended the federation before {name} was done"
        return RemoteError(self.last_words() or plain)

    def ask(self, target: str, question: str, patience_s: float) -> Any:
        """The answer to a HELICS query, parsed, or None if none comes in time."""
        answers: queue.SimpleQueue[str] = queue.SimpleQueue()

        def execute() -> None:
            query = lib.helicsCreateQuery(target.encode(), question.encode())
            answers.put(text(self._execute(query, self.handle, ffi.NULL)))
            lib.helicsQueryFree(query)
            with self._asking:
                self._unanswered -= 1
                self._asking.notify_all()

        with self._asking:
            if self._retired:
                return None
            self._unanswered += 1
        threading.Thread(target=execute, daemon=True).start()
        try:
            answer = answers.get(timeout=patience_s)
        except queue.Empty:
            return None
        try:
            return json.loads(answer)
        except ValueError:
            return answer

    def retire(self, patience_s: float) -> bool:
        """Start no more queries. Returns whether those under way have all ended in time."""
        with self._asking:
            self._retired = True
            return self._asking.wait_for(lambda: not self._unanswered, patience_s)

    def names(self, question: str, patience_s: float) -> set[str] | None:
        """The root broker's ``federates``, ``publications`` or ``endpoints``."""
        answer = self.ask("root", question, patience_s)
        return set(answer) if isinstance(answer, list) else None

    def federates(self, patience_s: float) -> dict[str, bool] | None:
        """Whether each federate that ever joined is still there; None if the broker is silent."""
        answer = self.ask("root", "current_state", patience_s)
        if answer is None:
            return None
        listed = answer.get("federates", []) if isinstance(answer, dict) else []
        return {fed["attributes"]["name"]: fed["state"] != "disconnected" for fed in listed}
