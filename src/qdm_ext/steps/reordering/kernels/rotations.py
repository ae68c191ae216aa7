"""MBCn (Cannon 2018) on normal scores (variables, rows, n), from a linear start. A missing day is NaN in all.

For each rotation R, the scores z become R' (R z + s(p)), where p is the probability of a day along an axis of R z, and
s(p) is the observed quantile there less the model's. A histogram of the scores stands in for a sort.
"""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inner, summing

ROTATIONS = 10
NODES = 50
PROBABILITIES = (np.arange(NODES) + 0.5) / NODES
_BINS = 256
_MAX_SCORE = 5.0  # The histogram runs from minus this to plus this.
_LAST_POSITION = NODES - 1 - 1e-5  # Just under the last node, so that there is always a next one.
_MIN_EIGENVALUE = 1e-6
_MIN_SUM_OF_SQUARES = 1e-12  # Keeps a row without data from 0 / 0.
_u = np.uint64  # Unsigned indices spare numba's test for negative ones.
_f32 = np.float32


def random_rotations(size: int, seed: int) -> Array:
    """Draw orthogonal matrices (rotations, size, size) evenly from all (Mezzadri 2007)."""
    gaussian = np.random.default_rng(seed).standard_normal((ROTATIONS, size, size))
    q, r = np.linalg.qr(gaussian)
    signs = np.sign(np.diagonal(r, axis1=1, axis2=2))
    return np.ascontiguousarray(q * signs[:, None])


@summing
def correlations(scores: Array) -> Array:
    """Give the correlation matrices (rows, variables, variables) of `scores` (variables, rows, n) with a mean of 0."""
    size = len(scores)
    out = np.empty((scores.shape[1], size, size))
    norms = np.empty(size)
    for r in range(scores.shape[1]):
        for a in range(size):
            for b in range(a, -1, -1):  # The diagonal comes first, since it gives the norm.
                first = scores[a, r]
                second = scores[b, r]
                total = _MIN_SUM_OF_SQUARES if a == b else 0.0
                for j in range(first.size):
                    product = first[j] * second[j]
                    total += product if product == product else 0.0
                if a == b:
                    norms[a] = np.sqrt(total)
                correlation = total / (norms[a] * norms[b])
                out[r, a, b] = correlation
                out[r, b, a] = correlation
    return out


def _matrix_powers(matrices: Array, *exponents: float) -> list[Array]:
    """Raise symmetric `matrices` (rows, size, size) to each of the `exponents`."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    eigenvalues = np.maximum(eigenvalues, _MIN_EIGENVALUE)[:, None]
    return [(eigenvectors * eigenvalues**exponent) @ eigenvectors.swapaxes(1, 2) for exponent in exponents]


def least_move(ref: Array, hist: Array) -> Array:
    """Give the linear maps that take the correlations `hist` to `ref` (rows, size, size), and move the days least.

    That is the optimal transport between two Gaussians: H^(-1/2) (H^(1/2) R H^(1/2))^(1/2) H^(-1/2).
    """
    root, inverse_root = _matrix_powers(hist, 0.5, -0.5)
    [middle] = _matrix_powers(root @ ref @ root, 0.5)
    return np.asarray(inverse_root @ middle @ inverse_root)


def transport(scores: Array, ref: Array, linear_maps: Array, rotations: Array, shifts: Array, rows: Array) -> None:
    """Move some `rows` of `scores` in place: by the `linear_maps`, then on the axes of each rotation by `shifts`.

    `linear_maps` is (rows, variables, variables), and `rotations` (rotations, variables, variables).
    `shifts` (rows, rotations, variables, nodes) are first trained on the scores `ref`, if that has any variables.
    """
    to_first_axes = rotations[0] @ linear_maps
    # Turning back and on to the next rotation is one product. After the last one, it only turns back.
    backward = rotations.swapaxes(1, 2)
    to_next_axes = np.concatenate([rotations[1:] @ backward[:-1], backward[-1:]])
    _transport(scores, ref, to_first_axes.astype(_f32), rotations.astype(_f32), to_next_axes.astype(_f32), shifts, rows)


@inner
def _multiply(matrix: Array, scores: Array, n: int, out: Array) -> None:
    """Fill `out` with `matrix` times the first `n` days of `scores` (variables, days).

    Three terms at a time spare most of the passes through memory. Terms past the last variable have a weight of 0.
    """
    last = len(scores) - 1
    for a in range(len(scores)):
        row = out[a]
        for b in range(0, len(scores), 3):
            c = min(b + 1, last)
            d = min(b + 2, last)
            first = scores[b]
            second = scores[c]
            third = scores[d]
            first_weight = matrix[a, b]
            second_weight = matrix[a, c] * _f32(c > b)
            third_weight = matrix[a, d] * _f32(d > c)
            for j in range(n):
                so_far = row[j] if b else _f32(0)
                row[j] = so_far + first_weight * first[j] + second_weight * second[j] + third_weight * third[j]


@inner
def _copy_valid_days(scores: Array, r: int, days: Array, out: Array) -> int:
    """Copy the valid days of row `r` to `out` (variables, days), list them in `days`, and count them."""
    n = 0
    for j in range(scores.shape[2]):
        days[_u(n)] = j
        n += scores[0, r, j] == scores[0, r, j]  # A missing day is overwritten by the next, without a branch.
    for a in range(len(scores)):
        for j in range(n):
            out[a, j] = scores[a, r, _u(days[j])]
    return n


@inner
def _histogram(row: Array, n: int, bins: Array, below: Array) -> None:
    """Fill the `bins` (n,) of the first `n` scores of `row`, and how many lie `below` (bins + 1,) each edge."""
    for j in range(n):
        number = np.int32((row[j] + _f32(_MAX_SCORE)) * _f32(_BINS / 2 / _MAX_SCORE))
        bins[j] = min(max(number, np.int32(0)), np.int32(_BINS - 1))
    for k in range(_BINS + 1):
        below[k] = 0
    for j in range(n):
        below[_u(bins[j])] += 1
    total = 0
    for k in range(_BINS + 1):
        in_bin = below[k]
        below[k] = total
        total += in_bin


@inner
def _add_quantiles(below: Array, sign: float, last_edge: Array, total: Array) -> None:
    """Add `sign` times the quantiles of a histogram, counted from its lower end, to `total` (nodes,).

    `last_edge` (nodes + 1,) is scratch space.
    """
    n = below[_BINS]
    nodes_per_day = NODES / n
    # In place of a search, each edge is noted at the first node above it. Later edges overwrite earlier ones.
    for node in range(NODES + 1):
        last_edge[node] = 0
    for edge in range(_BINS):
        node_above = np.int32(below[edge] * nodes_per_day + 0.5 + 1e-9)
        last_edge[_u(node_above)] = edge

    k = 0
    for node in range(NODES):
        k = max(k, last_edge[node])
        rank = (node + 0.5) * (n / NODES)
        part_of_bin = (rank - below[_u(k)]) / (below[_u(k + 1)] - below[_u(k)])
        total[node] += sign * (k + part_of_bin) * (2 * _MAX_SCORE / _BINS)


@inner
def _add_shifts(row: Array, n: int, bins: Array, below: Array, shifts: Array, by_bin: Array) -> None:
    """Add to each of `n` scores the `shifts` (nodes,) at its rank, which is taken as the middle one of its bin.

    `by_bin` (bins,) is scratch space. It holds each bin's position among the nodes, and then its shift.
    """
    half_nodes_per_day = _f32(NODES / (2 * n))
    for k in range(_BINS):
        position = _f32(np.int32(below[k] + below[k + 1])) * half_nodes_per_day - _f32(0.5)
        by_bin[k] = min(max(position, _f32(0)), _f32(_LAST_POSITION))
    for k in range(_BINS):
        node = np.int32(by_bin[k])
        lower = shifts[_u(node)]
        by_bin[k] = lower + (by_bin[k] - _f32(node)) * (shifts[_u(node + 1)] - lower)
    for j in range(n):
        row[j] += by_bin[_u(bins[j])]


@compiled
def _transport(
    scores: Array,
    ref: Array,
    to_first_axes: Array,
    rotations: Array,
    to_next_axes: Array,
    shifts: Array,
    rows: Array,
) -> None:
    """Do the work of `transport`, which gives the shapes."""
    size = len(scores)
    longest = max(scores.shape[2], ref.shape[2]) + 1
    # float32 is far finer than the bins, and keeps a month's scores in the nearest cache.
    rotated = np.empty((size, longest), _f32)
    spare = np.empty((size, longest), _f32)
    ref_scores = np.empty((size, longest), _f32)
    ref_rotated = np.empty((size, longest), _f32)
    days = np.empty(longest, np.int32)
    bins = np.empty(longest, np.int32)
    below = np.empty(_BINS + 1, np.int32)
    by_bin = np.empty(_BINS, _f32)
    last_edge = np.empty(NODES + 1, np.int32)
    difference = np.empty(NODES)

    for r in rows:
        ref_count = 0
        if len(ref):
            ref_count = _copy_valid_days(ref, r, days, ref_scores)
        is_training = ref_count > 0
        count = _copy_valid_days(scores, r, days, spare)
        _multiply(to_first_axes[r], spare, count, rotated)

        for k in range(len(rotations)):
            _multiply(rotations[k], ref_scores, ref_count, ref_rotated)
            for axis in range(size):
                # The shift is the observed quantile less the model's.
                if is_training:
                    for node in range(NODES):
                        difference[node] = 0.0
                    _histogram(ref_rotated[axis], ref_count, bins, below)
                    _add_quantiles(below, 1.0, last_edge, difference)
                _histogram(rotated[axis], count, bins, below)
                if is_training:
                    _add_quantiles(below, -1.0, last_edge, difference)
                    for node in range(NODES):
                        shifts[r, k, axis, node] = difference[node]
                _add_shifts(rotated[axis], count, bins, below, shifts[r, k, axis], by_bin)
            _multiply(to_next_axes[k], rotated, count, spare)
            rotated, spare = spare, rotated

        for variable in range(size):
            for j in range(count):
                scores[variable, r, _u(days[j])] = rotated[variable, j]
