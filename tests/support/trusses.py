"""Generated trusses, and plain analyses that share no code with the product's."""

import itertools

import numpy as np
from scipy.optimize import linprog

from betaform.fem.truss import Truss
from betaform.sizing.fields import Field, Loading, Structure

NAMES = ("area", "E", "strength", "compression", "buckling", "reserve")


def random_truss(seed, dimension=2, spare=4, nodes=7):
    """Each node is tied to enough earlier ones, and `spare` more members are added."""
    rng = np.random.default_rng(seed)
    pairs = [(j, i) for i in range(dimension, nodes) for j in rng.choice(i, dimension, replace=False)]
    others = [p for p in itertools.combinations(range(nodes), 2) if p not in pairs and p[1] >= dimension]
    pairs += [others[i] for i in rng.choice(len(others), min(spare, len(others)), replace=False)]
    held = np.zeros((nodes, dimension), bool)
    held[:dimension] = True
    count = len(pairs)
    return {
        "ends": np.array(pairs),
        "held": held,
        "points": rng.uniform(0, 10, (nodes, dimension)),
        "loads": rng.normal(size=(nodes, dimension)) * ~held * (np.arange(nodes) >= nodes - 2)[:, None],
        "area": rng.uniform(0.3, 3, count),
        "E": rng.uniform(100, 300, count),
        "strength": rng.uniform(1, 4, count),
        "compression": rng.uniform(1, 4, count),
        "buckling": np.full(count, np.inf),
        "reserve": rng.uniform(1, 4, count),
        "ductile": np.zeros(count),
    }


def as_structure(data):
    """A structure in which every finite number is an input, and the row of inputs."""
    row = []

    def field(values):
        values = np.ravel(values)
        columns = np.where(np.isfinite(values), len(row) + np.cumsum(np.isfinite(values)) - 1, -1)
        row.extend(values[np.isfinite(values)])
        return Field(values.astype(float), columns)

    members = {name: field(data[name]) for name in NAMES} | {"ductile": Field.of(data["ductile"])}
    loading = Loading(np.arange(data["loads"].size), field(data["loads"]))
    limit = field([data["limit"]]) if "limit" in data else None
    structure = Structure(
        Truss(data["ends"], data["held"]), field(data["points"]), members, (loading,), limit
    )
    return structure, np.array(row)


def equilibrium(data):
    """The matrix that takes member forces to the free loads, those loads, and the members' stiffnesses."""
    matrix = np.zeros((*data["held"].shape, len(data["ends"])))
    lengths = np.zeros(len(data["ends"]))
    for member, (a, b) in enumerate(data["ends"]):
        span = data["points"][b] - data["points"][a]
        lengths[member] = np.linalg.norm(span)
        matrix[a, :, member], matrix[b, :, member] = -span / lengths[member], span / lengths[member]
    free = ~data["held"]
    return matrix[free], data["loads"][free], data["E"] * data["area"] / lengths


def solve_afresh(data, gone=()):
    """The forces and free displacements without the members `gone`; None if the loads cannot be carried."""
    matrix, loads, stiffness = equilibrium(data)
    stiffness[list(gone)] = 0
    u = np.linalg.lstsq(matrix * stiffness @ matrix.T, loads, rcond=1e-12)[0]
    forces = stiffness * (u @ matrix)
    return (forces, u) if np.abs(matrix @ forces - loads).max() < 1e-6 * np.abs(loads).max() else None


def capacities(data):
    return data["area"] * data["strength"], data["area"] * np.minimum(data["compression"], data["buckling"])


def brittle_collapse(data, gone=()):
    """The load factor, and the order of the breaks."""
    tension, compression = capacities(data)
    order, load = [], 0.0
    while solved := solve_afresh(data, [*gone, *order]):
        shares = np.maximum(solved[0] / tension, -solved[0] / compression)
        order.append(int(shares.argmax()))
        load = max(load, 1 / shares.max())
    return load, order


def limit_load(data, gone=()):
    """The load factor of a ductile truss, by the static theorem of plasticity."""
    matrix, loads, _ = equilibrium(data)
    bounds = [
        (0, 0) if i in gone else (-c, t) for i, (t, c) in enumerate(zip(*capacities(data), strict=True))
    ]
    cost = np.r_[np.zeros(len(bounds)), -1]
    return linprog(cost, A_eq=np.c_[matrix, -loads], b_eq=0 * loads, bounds=[*bounds, (0, None)]).x[-1]


def fatigue_life(data, exponent, gone=()):
    left, order, time = data["reserve"].copy(), list(gone), 0.0
    while solved := solve_afresh(data, order):
        wear = np.abs(solved[0] / data["area"]) ** exponent + 1e-200
        left[order] = np.inf
        order.append(int((left / wear).argmin()))
        step = (left / wear).min()
        left, time = left - step * wear, time + step
    return time


def stepped_collapse(data, step):
    """The load factor of a mixed truss, in small load steps that each minimize the complementary energy."""
    from scipy.optimize import lsq_linear

    matrix, loads, stiffness = equilibrium(data)
    tension, compression = capacities(data)
    ductile, root = data["ductile"] > 0, np.sqrt(stiffness)
    whole, forces = np.ones(len(root), bool), np.zeros(len(root))
    low, high = np.where(ductile, -compression, -np.inf), np.where(ductile, tension, np.inf)

    def settle(target):
        """The forces nearest the present ones in energy that balance `target` within the yield limits."""
        rows = np.vstack([1e6 * matrix[:, whole], np.diag(1 / root[whole])])
        found = lsq_linear(
            rows, np.r_[1e6 * target, (forces / root)[whole]], (low[whole], high[whole]), "bvls", 1e-15
        )
        forces[whole] = found.x
        return np.abs(matrix[:, whole] @ found.x - target).max() < 1e-7

    for load in np.arange(1, 1e5) * step:
        if not settle(load * loads):
            return load
        while (shares := np.maximum(forces / tension, -forces / compression) * (whole & ~ductile)).max() >= 1:
            member = shares.argmax()
            whole[member] = False
            held = matrix[:, member] * forces[member]
            if not all(settle(load * loads - share * held) for share in np.linspace(1, 0, 40)):
                return load
    raise AssertionError("no collapse")
