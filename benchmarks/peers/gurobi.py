"""Gurobi's global solver. The licence that comes with gurobipy runs small models."""

import numpy as np

from benchmarks.peers import Answer


def project_all(instances, **parameters):
    """An `Answer` for each instance; or `None`, with a message, where Gurobi cannot run."""
    try:
        import gurobipy
    except ImportError:
        print("Skipping Gurobi: gurobipy is not installed.")
        return None
    try:
        with gurobipy.Env(params={"OutputFlag": 0, "NonConvex": 2, **parameters}) as env:
            return [_project(gurobipy, env, instance) for instance in instances]
    except gurobipy.GurobiError as error:
        print(f"Skipping Gurobi at n = {len(instances[0][0])}: {error}")
        return None


def _project(gurobipy, env, instance):
    """With several quadrics, the instance has a last field: 1, 0 or -1 for the side of each."""
    x, Bs, bs, cs, lower, upper, *signs = instance
    quadrics = zip(Bs, bs, cs, *signs) if signs else [(Bs, bs, cs, 0)]
    with gurobipy.Model(env=env) as model:
        # In the move from x the objective has no constant, so relative gaps mean what they say.
        move = model.addMVar(len(x), lb=lower - x, ub=upper - x)
        model.setObjective(move @ move)
        for B, b, c, sign in quadrics:
            psi = move @ B @ move + (2 * B @ x + b) @ move + (x @ B @ x + b @ x + c)
            model.addConstr(sign * psi <= 0 if sign else psi == 0)
        model.optimize()
        point = x + move.X if model.SolCount else np.full_like(x, np.nan)
        finished = model.Status in (gurobipy.GRB.OPTIMAL, gurobipy.GRB.SOLUTION_LIMIT)
        return Answer(point, model.Runtime, finished)
