"""What the controllers' estimator says of the voltages and the meters, kept for the record."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from voltfed.arrays import Floats
from voltfed.network.area import Area, Share
from voltfed.network.feeder import Feeder
from voltfed.network.monitors import DEAD_PU, Monitors
from voltfed.parties.records import Estimates
from voltfed.plant.meters import Meters
from voltfed.protocol.messages import Values
from voltfed.protocol.party import Packet
from voltfed.protocol.topics import AreaTopics


class Opinions:
    """The last that each area has sent."""

    def __init__(
        self,
        feeder: Feeder,
        monitors: Monitors,
        areas: Sequence[tuple[Area, Share]],
    ) -> None:
        self._feeder = feeder
        self._across = monitors.matrix(len(feeder.nodes))
        self._areas = [(AreaTopics(area).estimates, area, share) for area, share in areas]
        self._voltages = np.full((len(monitors.names), 2), np.nan)
        self._of_meters = np.zeros((len(feeder.nodes), 2))
        self._bad: list[tuple[float, tuple[str, ...]]] = []
        self._unexplained: dict[str, None] = {}
        self._last_bad: tuple[str, ...] | None = None

    def take(self, packet: Packet, time_s: float) -> None:
        """`time_s` is that of the last power flow."""
        heard = [own for own in self._areas if own[0].key in packet]
        for topic, area, share in heard:
            values = Values.decode(topic, packet[topic.key]).values
            voltages, meters = np.split(values, [2 * len(share.monitors)])
            self._voltages[share.monitors], meters = voltages.reshape(-1, 2), meters.reshape(-1, 3)
            own = np.delete(np.arange(len(meters)), area.root)
            self._of_meters[share.nodes[own]] = meters[own, :2]
            self._unexplained |= dict.fromkeys(compress(area.nodes, meters[:, 2]))
        if heard:
            bad = tuple(self._feeder.nodes[k] for k in np.flatnonzero(self._of_meters[:, 0]))
            if self._bad and self._bad[-1][0] == time_s:  # Another area's word on the same round.
                self._bad[-1] = time_s, bad
            elif bad != self._last_bad:
                self._bad.append((time_s, bad))
            self._last_bad = bad

    @property
    def v_pu(self) -> Floats:
        """(M,)"""
        return self._voltages[:, 0].copy()

    @property
    def bad(self) -> tuple[str, ...]:
        """The meters that are set aside now."""
        return self._last_bad or ()

    def of_step(self, meters: Meters) -> Estimates:
        bad, self._bad = tuple(self._bad), []
        volts, voltages = meters.last_volts, self._voltages.copy()
        assert volts is not None
        voltages[~(voltages[:, 0] > DEAD_PU)] = np.nan
        measured_pu = abs(self._across @ (volts / self._feeder.base_v))
        detectable_pu = self._of_meters[meters.metered, 1]
        v_pu, sigma_pu = voltages.T
        return Estimates(measured_pu, v_pu, sigma_pu, detectable_pu, bad, tuple(self._unexplained))
