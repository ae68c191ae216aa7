"""MBCn (Cannon 2018) on normal scores (rows, variables, n), from a linear start. A missing day is NaN in all."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner

ROTATIONS, NODES = 10, 50
PROBABILITIES = (np.arange(NODES) + 0.5) / NODES
_BINS, _REACH = 256, 5.0  # A histogram of scores stands in for a sort.
_LEAST_EIGENVALUE = 1e-6


def random_rotations(size: int, seed: int) -> Array:
    """Draw orthogonal matrices (rotations, size, size) evenly from all (Mezzadri 2007)."""
    q, r = np.linalg.qr(np.random.default_rng(seed).standard_normal((ROTATIONS, size, size)))
    return np.ascontiguousarray(q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None])


def correlations(z: Array) -> Array:
    """Give the correlation matrices (rows, variables, variables) of scores with a mean of 0."""
    z = np.where(z == z, z, 0.0)
    products = z @ z.swapaxes(1, 2) + 1e-12 * np.eye(z.shape[1])
    sizes = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
    return np.asarray(products / sizes[:, :, None] / sizes[:, None])


def _power(matrices: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None] ** exponent @ vectors.swapaxes(1, 2))


def least_move(ref: Array, hist: Array) -> Array:
    """Give the linear maps that take the correlations `hist` to `ref`, and move the days least."""
    root, inverse = _power(hist, 0.5), _power(hist, -0.5)
    return np.asarray(inverse @ _power(root @ ref @ root, 0.5) @ inverse)


@inner
def _product(matrix: Array, z: Array, n: int, out: Array, is_turned: bool) -> None:
    for a in range(len(z)):
        row = out[a]
        for j in range(n):
            row[j] = 0.0
        for b in range(len(z)):
            weight, source = matrix[b, a] if is_turned else matrix[a, b], z[b]
            for j in range(n):
                row[j] += weight * source[j]


@inner
def _packed(z: Array, out: Array) -> int:
    """Copy the days that are there, and count them."""
    n = 0
    for j in range(z.shape[1]):
        for a in range(len(z)):
            out[a, n] = z[a, j]
        n += z[0, j] == z[0, j]
    return n


@inner
def _place(score: float) -> float:
    return min(max((score + _REACH) * (_BINS / 2 / _REACH), 0.0), _BINS - 1e-9)


@inner
def _distribution(row: Array, n: int, cdf: Array) -> None:
    for k in range(_BINS + 1):
        cdf[k] = 0.0
    for j in range(n):
        cdf[np.uint64(int(_place(row[j])) + 1)] += 1.0
    for k in range(_BINS):
        cdf[k + 1] = cdf[k] + cdf[k + 1] / n


@inner
def _add_quantiles(cdf: Array, sign: float, total: Array) -> None:
    k = 0
    for node in range(NODES):
        p = (node + 0.5) / NODES
        while cdf[k + 1] < p:
            k += 1
        total[node] += sign * (k + (p - cdf[k]) / (cdf[k + 1] - cdf[k])) * (2 * _REACH / _BINS)


@inner
def _shift(row: Array, n: int, cdf: Array, shifts: Array) -> None:
    """Add the shift of each value's own rank. `cdf` is used up."""
    for k in range(_BINS + 1):
        place = min(max(cdf[k] * NODES - 0.5, 0.0), NODES - 1.0)
        node = min(int(place), NODES - 2)
        cdf[k] = shifts[node] + (place - node) * (np.float64(shifts[node + 1]) - shifts[node])
    for j in range(n):
        place = _place(row[j])
        edge = int(place)
        low = cdf[np.uint64(edge)]
        row[j] += low + (place - edge) * (cdf[np.uint64(edge + 1)] - low)


@compiled
def transport(z: Array, ref: Array, start: Array, rotations: Array, shifts: Array, rows: Array) -> None:
    """Move some `rows` of `z` in place: by the maps `start`, and on the axes of each rotation by `shifts`.

    `shifts` (rows, rotations, variables, nodes) are first learned from `ref`, if that has any rows.
    """
    size, longest = z.shape[1], max(z.shape[2], ref.shape[2]) + 1
    own, turned = np.empty((size, longest)), np.empty((size, longest))
    observed, target = np.empty((size, longest)), np.empty((size, longest))
    cdf, difference = np.empty(_BINS + 1), np.empty(NODES)
    for r in rows:
        n, m = _packed(z[r], turned), _packed(ref[r], observed) if len(ref) else 0
        _product(start[r], turned, n, own, False)
        for k in range(len(rotations)):
            _product(rotations[k], own, n, turned, False)
            _product(rotations[k], observed, m, target, False)
            for a in range(size):
                if m:
                    for node in range(NODES):
                        difference[node] = 0.0
                    _distribution(target[a], m, cdf)
                    _add_quantiles(cdf, 1.0, difference)
                _distribution(turned[a], n, cdf)
                if m:
                    _add_quantiles(cdf, -1.0, difference)
                    for node in range(NODES):
                        shifts[r, k, a, node] = difference[node]
                _shift(turned[a], n, cdf, shifts[r, k, a])
            _product(rotations[k], turned, n, own, True)
        n = 0
        for j in range(z.shape[2]):
            if z[r, 0, j] == z[r, 0, j]:
                for a in range(size):
                    z[r, a, j] = own[a, n]
                n += 1
