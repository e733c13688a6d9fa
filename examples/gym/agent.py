"""Scores a simple agent against the optimum, over a day on the synthetic street.

pip install ".[gym]" && python examples/gym/agent.py
"""

import gymnasium
import numpy as np

NAME = "voltfed_runner.simulating.environment:voltfed/Feeder-v0"


def main():
    env = gymnasium.make(NAME, scenario="street", overrides={"time.step": "1h"})
    simulation = env.unwrapped.simulation
    nodes, devices = len(simulation.nodes), len(simulation.devices)
    observation, _ = env.reset(seed=0)
    earned, best, kept, ended = 0.0, 0.0, 1.0, False
    while not ended:
        # Curtail every unit alike while the highest voltage is above 1.08 pu, and give no kvar.
        highest_pu = 1 + 0.05 * observation[:nodes].max()
        kept = np.clip(kept - 5 * (highest_pu - 1.08), 0, 1)
        action = np.tile([2 * kept - 1, 0], devices).astype(np.float32)
        observation, reward, ended, _, info = env.step(action)
        earned, best = earned + reward, best + info["optimal_reward"]
    print(f"The agent earns {earned:.3f}, and the optimiser {best:.3f}.")
    return earned, best


if __name__ == "__main__":
    main()
