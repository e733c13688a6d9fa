"""How processes know each other, and the phases that they go through."""

import os
import sys
from itertools import pairwise

import psutil

from voltfed.phases import Phase
from voltfed.process import status


def test_a_process_only_moves_on_and_never_from_its_end():
    assert all(before.can_become(later) for before, later in pairwise(list(Phase)[:-1]))
    assert Phase.JOINING.can_become(Phase.FAILED)
    assert not Phase.RUNNING.can_become(Phase.MEETING)
    assert not Phase.DONE.can_become(Phase.FAILED)


def test_a_correction_of_windows_s_clock_is_no_death(monkeypatch):
    """There the time of the boot follows the clock, and that of a process's creation does not."""
    created, booted = psutil.Process().create_time(), psutil.boot_time()
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(psutil.Process, "create_time", lambda self: created)
    own = status.identity(os.getpid())
    monkeypatch.setattr(psutil, "boot_time", lambda: booted + 3)
    assert status.find(*own) is not None
    assert status.find(own[0], own[1] - 60) is None
