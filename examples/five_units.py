"""A made-up power system of five units, and a day of dispatch on it."""

import numpy as np

import jaxquad as jq

UNITS = {
    "p_min": [80, 50, 30, 20, 10],
    "p_max": [400, 260, 180, 120, 90],
    "cost_constant": [310, 220, 150, 110, 60],
    "cost_linear": [17.5, 19.0, 21.5, 23.0, 26.0],
    "cost_quadratic": [0.009, 0.013, 0.018, 0.027, 0.04],
}
# Per unit on 100 MVA. Units that stand near each other share lines, and so losses.
LOSSES = {
    "B": 0.004 * 0.3 ** abs(np.arange(5)[:, None] - np.arange(5)) + np.diag([0, 1, 2, 1, 3]) / 1e3,
    "B0": [0.001, -0.002, 0.001, 0, 0.002],
    "B00": 0.003,
    "base_mva": 100,
}
RAMPS = {"ramp_up": [20, 20, 25, 40, 60], "ramp_down": [25, 25, 30, 40, 60]}


def daily_demand(hours=24):
    hour = np.arange(hours)
    return 620 - 190 * np.cos(np.pi * (hour - 3) / 12) + 55 * np.sin(np.pi * hour / 6)


if __name__ == "__main__":
    system = jq.dispatch.System(**UNITS, **LOSSES, **RAMPS)
    day = jq.dispatch.solve(system, daily_demand()).check()
    print("hour  demand  losses  price  output of each unit")
    for hour, row in enumerate(zip(daily_demand(), day.losses, day.marginal_price, day.schedule)):
        demand, losses, price, outputs = row
        print(f"{hour:4} {demand:7.1f} {losses:7.2f} {price:6.2f}", *(f"{p:6.1f}" for p in outputs))
    print(f"cost {day.cost:.2f}, proved cheapest: {day.certified}")
