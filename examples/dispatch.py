"""Dispatch a DC power grid through a day's load, and read each bus's price from the multipliers."""

from pathlib import Path

import jax
import numpy as np

import uniclass_jax as uc
from uniclass_jax.domains import Box, Constrained, Product, Reals

# IEEE grids of PGLib-OPF v23.07 (CC BY 4.0; © R. D. Christie, and IEEE), or else three buses.
IEEE = Path(__file__).resolve().parents[2] / "shared" / "data" / "ieee_grids.csv.gz"
FILE = IEEE if IEEE.exists() else Path(__file__).with_name("three_buses.csv")
table = np.genfromtxt(FILE, delimiter=",", names=True, dtype=None, encoding="utf-8")
day = 0.85 - 0.15 * np.cos(np.arange(24) * np.pi / 12)  # each hour's share of the peak load


def dispatch(grid: np.ndarray) -> tuple:
    bus, unit, line = (grid[grid["kind"] == kind] for kind in ("bus", "generator", "branch"))
    at, start, end = (n[:, None] == bus["bus"] for n in (unit["bus"], line["bus"], line["to_bus"]))
    incidence, susceptance = 1.0 * start - end, line["x"] / (line["r"] ** 2 + line["x"] ** 2)
    flows = 100 * susceptance[:, None] * incidence  # MW a radian, on a base of 100 MVA
    base = Product({"mw": Box(unit["min_mw"], unit["max_mw"]), "angle": Reals(len(bus))})

    def cost(x: dict, share: jax.Array) -> jax.Array:
        return (unit["c2"] * x["mw"] ** 2 + unit["c1"] * x["mw"] + unit["c0"]).sum()

    def domain(share: jax.Array) -> Constrained:
        def laws(x: dict) -> dict:
            drawn = share * bus["load_mw"] + bus["shunt_mw"] + flows @ x["angle"] @ incidence
            return {"balance": drawn - x["mw"] @ at, "reference": x["angle"][0]}

        return Constrained(base, lambda x: abs(flows @ x["angle"]) - line["limit_mw"], laws)

    best = jax.lax.map(lambda share: uc.solve(cost, share, domain(share)), day)
    return uc.envs.replay(cost, day, domain), best.value, best.duals.equations["balance"]


days = {name: dispatch(table[table["case"] == name]) for name in dict.fromkeys(table["case"])}
for name, (_, costs, prices) in days.items():
    print(f"{name}, noon: ${costs[12]:,.2f}, {prices[12].min():.2f} to {prices[12].max():.2f}/MWh")
first = days[table["case"][0]][0]
result = uc.simulate(jax.random.key(0), first, uc.Config(uc.learners.UniclassOGD()))
print(f"On the first grid, to adjust the last hour's plan wastes ${result.regret:,.0f} a day.")
