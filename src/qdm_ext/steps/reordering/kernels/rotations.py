"""MBCn (Cannon 2018) on normal scores (variables, rows, n), from a linear start. A missing day is NaN in all."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner, summing

ROTATIONS, NODES = 10, 50
PROBABILITIES = (np.arange(NODES) + 0.5) / NODES
_BINS, _REACH = 256, 5.0  # A histogram of scores stands in for a sort.
_LEAST_EIGENVALUE = 1e-6
_u, _f = np.uint64, np.float32


def random_rotations(size: int, seed: int) -> Array:
    """Draw orthogonal matrices (rotations, size, size) evenly from all (Mezzadri 2007)."""
    q, r = np.linalg.qr(np.random.default_rng(seed).standard_normal((ROTATIONS, size, size)))
    return np.ascontiguousarray(q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None])


@summing
def correlations(z: Array) -> Array:
    """Give the correlation matrices (rows, variables, variables) of scores with a mean of 0."""
    out, sizes = np.empty((z.shape[1], len(z), len(z))), np.empty(len(z))
    for r in range(z.shape[1]):
        for a in range(len(z)):
            for b in range(a, -1, -1):
                first, second, total = z[a, r], z[b, r], 1e-12 * (a == b)
                for j in range(first.size):
                    product = first[j] * second[j]
                    total += product if product == product else 0.0
                sizes[a] = np.sqrt(total) if a == b else sizes[a]
                out[r, a, b] = out[r, b, a] = total / (sizes[a] * sizes[b])
    return out


def _powers(matrices: Array, *exponents: float) -> list[Array]:
    values, vectors = np.linalg.eigh(matrices)
    return [vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None] ** e @ vectors.swapaxes(1, 2) for e in exponents]


def least_move(ref: Array, hist: Array) -> Array:
    """Give the linear maps that take the correlations `hist` to `ref`, and move the days least."""
    root, inverse = _powers(hist, 0.5, -0.5)
    return np.asarray(inverse @ _powers(root @ ref @ root, 0.5)[0] @ inverse)


def transport(z: Array, ref: Array, start: Array, rotations: Array, shifts: Array, rows: Array) -> None:
    """Move some `rows` of `z` in place: by the maps `start`, and on the axes of each rotation by `shifts`.

    `shifts` (rows, rotations, variables, nodes) are first learned from `ref`, if that has any variables.
    """
    backward = rotations.swapaxes(1, 2)
    onward = np.concatenate([rotations[1:] @ backward[:-1], backward[-1:]])  # Back and on to the next, in one step.
    first, rotations, onward = (own.astype(_f) for own in (rotations[0] @ start, rotations, onward))
    _transport(z, ref, first, rotations, onward, shifts, rows)


@inner
def _product(matrix: Array, z: Array, n: int, out: Array) -> None:
    """Three terms at a time spare most of the passes through memory."""
    last = len(z) - 1
    for a in range(len(z)):
        row = out[a]
        for b in range(0, len(z), 3):
            c, d = min(b + 1, last), min(b + 2, last)
            x, y, w = z[b], z[c], z[d]
            by_x, by_y, by_w = matrix[a, b], matrix[a, c] * _f(c > b), matrix[a, d] * _f(d > c)
            for j in range(n):
                row[j] = (row[j] if b else _f(0)) + by_x * x[j] + by_y * y[j] + by_w * w[j]


@inner
def _packed(z: Array, r: int, days: Array, out: Array) -> int:
    """Copy the `days` that a row has, and count them."""
    n = 0
    for j in range(z.shape[2]):
        days[_u(n)] = j
        n += z[0, r, j] == z[0, r, j]
    for a in range(len(z)):
        for j in range(n):
            out[a, j] = z[a, r, _u(days[j])]
    return n


@inner
def _distribution(row: Array, n: int, bins: Array, below: Array) -> None:
    """Fill the `bins` of the scores, and how many lie `below` each edge."""
    for j in range(n):
        found = np.int32((row[j] + _f(_REACH)) * _f(_BINS / 2 / _REACH))
        bins[j] = min(max(found, np.int32(0)), np.int32(_BINS - 1))
    for k in range(_BINS + 1):
        below[k] = 0
    for j in range(n):
        below[_u(bins[j])] += 1
    total = 0
    for k in range(_BINS + 1):
        below[k], total = total, total + below[k]


@inner
def _add_quantiles(below: Array, sign: float, last: Array, total: Array) -> None:
    """Add the quantiles of a histogram to `total`. `last` gets the last edge under each, without a search."""
    n, per_day, k = below[_BINS], NODES / below[_BINS], 0
    for node in range(NODES + 1):
        last[node] = 0
    for edge in range(_BINS):
        last[_u(np.int32(below[edge] * per_day + 0.5 + 1e-9))] = edge
    for node in range(NODES):
        k = max(k, last[node])
        part = ((node + 0.5) * (n / NODES) - below[_u(k)]) / (below[_u(k + 1)] - below[_u(k)])
        total[node] += sign * (k + part) * (2 * _REACH / _BINS)


@inner
def _shift(row: Array, n: int, bins: Array, below: Array, shifts: Array, table: Array) -> None:
    """Add the shift of each value's own rank, which is the middle one of its bin."""
    per_day = _f(NODES / (2 * n))
    for k in range(_BINS):
        table[k] = min(max(_f(np.int32(below[k] + below[k + 1])) * per_day - _f(0.5), _f(0)), _f(NODES - 1 - 1e-5))
    for k in range(_BINS):
        node = np.int32(table[k])
        low = shifts[_u(node)]
        table[k] = low + (table[k] - _f(node)) * (shifts[_u(node + 1)] - low)
    for j in range(n):
        row[j] += table[_u(bins[j])]


@compiled
def _transport(z: Array, ref: Array, start: Array, rotations: Array, onward: Array, shifts: Array, rows: Array) -> None:
    size, longest = len(z), max(z.shape[2], ref.shape[2]) + 1
    # float32 is far finer than the bins, and keeps a month's scores in the nearest cache.
    own, spare = np.empty((size, longest), _f), np.empty((size, longest), _f)
    observed, target = np.empty((size, longest), _f), np.empty((size, longest), _f)
    days, bins, below = np.empty(longest, np.int32), np.empty(longest, np.int32), np.empty(_BINS + 1, np.int32)
    table, last, difference = np.empty(_BINS, _f), np.empty(NODES + 1, np.int32), np.empty(NODES)
    for r in rows:
        m = _packed(ref, r, days, observed) if len(ref) else 0
        n = _packed(z, r, days, spare)
        _product(start[r], spare, n, own)
        for k in range(len(rotations)):
            _product(rotations[k], observed, m, target)
            for a in range(size):
                if m:
                    for node in range(NODES):
                        difference[node] = 0.0
                    _distribution(target[a], m, bins, below)
                    _add_quantiles(below, 1.0, last, difference)
                _distribution(own[a], n, bins, below)
                if m:
                    _add_quantiles(below, -1.0, last, difference)
                    for node in range(NODES):
                        shifts[r, k, a, node] = difference[node]
                _shift(own[a], n, bins, below, shifts[r, k, a], table)
            _product(onward[k], own, n, spare)
            own, spare = spare, own
        for a in range(size):
            for j in range(n):
                z[a, r, _u(days[j])] = own[a, j]
