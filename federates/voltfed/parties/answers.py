"""What controllers publish for the record alone: duals, nodal prices and the stores' plans."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Bools, Checkpoint, Floats
from voltfed.errors import MessageError
from voltfed.network.area import Area, Share
from voltfed.protocol.messages import Values
from voltfed.protocol.party import Packet
from voltfed.protocol.planning import StoragePlan
from voltfed.protocol.topics import AreaTopics


class Answers:
    """The last that each area has sent. `rows_of` has its rows among the limits' multipliers."""

    def __init__(
        self, areas: Sequence[tuple[Area, Share]], rows_of: dict[int, slice], is_store: Bools
    ) -> None:
        self._shares, self._rows_of = [share for _, share in areas], rows_of
        self._is_store = is_store
        self._topics = {
            topic.key: (k, topic)
            for k, (area, _) in enumerate(areas)
            for topic in AreaTopics(area).results
        }
        self._unread: Packet = {}
        self.prices = np.full((sum(len(share.monitors) for share in self._shares), 2), np.nan)
        self.multipliers = np.zeros(max((rows.stop for rows in rows_of.values()), default=0))
        self._kept_plan = np.zeros((0, len(is_store), 2))
        """(T, D, 2) the plan that outcomes are set against, from the step `_kept_from` on."""
        self._kept_from = 0

    def take(self, packet: Packet) -> None:
        """They are decoded once a load step, to spare the rounds."""
        for key in self._topics.keys() & packet.keys():
            self._unread[key] = packet[key]

    def read(self, step: int) -> Floats:
        """Bring `prices` and `multipliers` up to date. Returns the planned kW and kWh (D, 2)."""
        plans = {}
        for key, vector in self._unread.items():
            k, topic = self._topics[key]
            if key.endswith("/plan"):
                plans[k] = StoragePlan.decode(topic, vector)
                continue
            values = Values.decode(topic, vector).values
            if key.endswith("/prices"):
                self.prices[self._shares[k].monitors] = values.reshape(-1, 2)
            else:
                own = self.multipliers[self._rows_of.get(k, slice(0))]
                if len(own) != len(values):
                    raise MessageError(f"{key} has {len(values)} values for {len(own)} limits")
                own[:] = values
        self._unread = {}
        if plans and step >= self._kept_from + len(self._kept_plan):
            self._keep(plans, step)
        ahead = step - self._kept_from
        known = ahead < len(self._kept_plan)
        return self._kept_plan[ahead] if known else np.full((len(self._is_store), 2), np.nan)

    def _keep(self, plans: dict[int, StoragePlan], step: int) -> None:
        steps = max(plan.step + len(plan.p_kw) - step for plan in plans.values())
        self._kept_plan = np.full((max(steps, 0), len(self._is_store), 2), np.nan)
        self._kept_from = step
        for k, plan in plans.items():
            devices = self._shares[k].devices
            stores = devices[self._is_store[devices]]
            if plan.p_kw.shape[1] == len(stores):
                own = np.stack([plan.p_kw, plan.energy_kwh], axis=-1)[max(step - plan.step, 0) :]
                self._kept_plan[: len(own), stores] = own

    def state(self) -> Checkpoint:
        return {
            "prices": self.prices.copy(),
            "multipliers": self.multipliers.copy(),
            "kept_plan": self._kept_plan,
            "kept_plan_from": np.array(self._kept_from),
        }

    def restore(self, state: Checkpoint) -> None:
        if "kept_plan" in state:
            self.prices[:], self.multipliers[:] = state["prices"], state["multipliers"]
            self._kept_plan, self._kept_from = state["kept_plan"], int(state["kept_plan_from"])
