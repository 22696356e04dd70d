"""The price step of the coupled metric, solved by a coordinator that cannot read it.

The step δ solves M δ = r, where M has a row for each source and r is each source's shortfall. Give source j
a secret random row z_j, and stack those as Z. Then δ = Z y, where (Zᵀ M Z) y = Zᵀ r. Both sides of that are
sums over servers, each of which needs the rows of its own sources only. Z is drawn afresh in every round.
"""

from functools import cache

import numpy as np
from nacl import bindings as sodium

from protocol.solver.arrays import Floats, Indices, ratio
from protocol.solver.rounds import Columns, Pull

# A node posts 4 N² bytes in each round, and the coordinator takes in N times that: 63 MB at this limit.
MOST_UNKNOWNS = 250
ONE = 2.0**36  # in the fixed point of a post


def too_large(unknowns: int) -> str | None:
    """Why a solve with this many sources cannot be coupled, if it cannot."""
    if unknowns <= MOST_UNKNOWNS:
        return None
    return (
        f"sealed and coupled takes at most {MOST_UNKNOWNS} sites, counting each once for each class, and "
        f"there are {unknowns:,}: the coordinator would take in {4e-6 * unknowns**3:,.0f} MB in every round"
    )


def secret_rows(seeds: Floats, scale: Floats, demand: Floats, unknowns: int) -> Floats:
    """√(scale / demand) times standard normals, which gives the matrix much the same size in every row."""
    streams = (
        sodium.randombytes_buf_deterministic(16 * unknowns, seed.tobytes()) for seed in seeds.astype("<f8")
    )
    uniform = (np.frombuffer(b"".join(streams), "<u8").reshape(-1, 2, unknowns) + 1.0) / 2.0**64
    normal = np.sqrt(-2 * np.log(uniform[:, 0])) * np.cos(2 * np.pi * uniform[:, 1])
    rows: Floats = np.sqrt(ratio(scale, demand, 1.0))[:, None] * normal
    return rows


def system_size(unknowns: int) -> int:
    """The numbers in a part: the matrix's upper triangle, and then the right-hand side."""
    return unknowns * (unknowns + 3) // 2


def part_of_system(columns: Columns, rows: Floats, pull: Pull, relaxed: Floats) -> Floats:
    """One site's. `rows` has the secret row of each link's source. An idle class keeps its price."""
    at_home = 1 - columns.queued
    weight = pull.weight + at_home * (columns.link_demand == 0)
    pooled = (pull.weight * columns.queued) @ rows
    per_server = ratio(pull.coupling, columns.load(pull.weight))[0]
    matrix = (rows.T * weight) @ rows - per_server * np.outer(pooled, pooled)
    return np.concatenate([matrix[_upper(len(matrix))], (at_home * columns.link_demand - relaxed) @ rows])


def system_of(total: Floats, unknowns: int) -> tuple[Floats, Floats]:
    """The matrix and the right-hand side, from the sum of all parts."""
    matrix = np.empty((unknowns, unknowns))
    matrix[_upper(unknowns)] = matrix.T[_upper(unknowns)] = total[:-unknowns]
    return matrix, total[-unknowns:]


def solution(total: Floats, unknowns: int) -> Floats:
    """y. A direction that is lost in the rounding of the parts is left for the next round."""
    matrix, shortfall = system_of(total, unknowns)
    strength, directions = np.linalg.eigh(matrix)
    strength[strength < 4 * unknowns / ONE] = 0.0
    found: Floats = directions @ ratio(shortfall @ directions, strength)
    return found


@cache
def _upper(unknowns: int) -> tuple[Indices, Indices]:
    return np.triu_indices(unknowns)
