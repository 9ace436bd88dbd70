"""Kernels for many small Gaussian systems, each a sale or a point with its neighbours.

The systems are too small for BLAS, so they are solved side by side: the last axis of every array is a lane that holds
one system, and the innermost loop, over lanes, vectorises. Triangles are packed by rows. A member of −1 is padding,
independent of the rest.
"""

import numpy as np

from hedonic_cli.engines.compiled import decay, kernel
from hedonic_cli.engines.svc.problem import Shape

Data = tuple[np.ndarray, np.ndarray, np.ndarray]  # xy (n, 2), loadings (n, p), noise variances (n,)
Work = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # points, loadings, distances, factor


@kernel
def _workspace(size: int, terms: int) -> Work:
    lanes, packed = 32 if size <= 200 else 2, size * (size + 1) // 2
    return (
        np.zeros((2, size, lanes)),
        np.zeros((terms, size, lanes)),
        np.zeros((packed, lanes)),
        np.zeros((packed, lanes)),
    )


@kernel
def _factorise(members: np.ndarray, first: int, data: Data, shape: Shape, work: Work) -> None:
    """Cholesky factors of members[first:], with reciprocals on the diagonal. Spare lanes repeat the last system."""
    xy, loadings, noise = data
    rates, variances, a, b = shape
    points, w, distance, factor = work
    size, lanes = points.shape[1:]
    factor[:] = 0
    for lane in range(lanes):
        for i in range(size):
            sale = members[min(first + lane, len(members) - 1), i]
            points[0, i, lane], points[1, i, lane] = xy[sale, 0], xy[sale, 1]
            factor[i * (i + 3) // 2, lane] = noise[sale] if sale >= 0 else 1.0
            for term in range(len(rates)):
                w[term, i, lane] = loadings[sale, term] if sale >= 0 else 0.0
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            pair, other = row + j, j * (j + 1) // 2
            for s in range(lanes):
                dx, dy = points[0, i, s] - points[0, j, s], points[1, i, s] - points[1, j, s]
                distance[pair, s] = np.sqrt(dx * dx + dy * dy)
            for term in range(len(rates)):
                rate, variance = rates[term], variances[term]
                for s in range(lanes):
                    h = rate * distance[pair, s]
                    factor[pair, s] += variance * w[term, i, s] * w[term, j, s] * (1 + h * (a + b * h)) * decay(h)
            _subtract_products(factor[pair], factor[row:pair], factor[other : other + j])
            if j < i:
                for s in range(lanes):
                    factor[pair, s] *= factor[other + j, s]
            else:
                for s in range(lanes):
                    factor[pair, s] = 1 / np.sqrt(factor[pair, s])


@kernel
def _subtract_products(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    k = 0
    while k + 4 <= len(left):
        for s in range(len(out)):
            out[s] -= (left[k, s] * right[k, s] + left[k + 1, s] * right[k + 1, s]) + (
                left[k + 2, s] * right[k + 2, s] + left[k + 3, s] * right[k + 3, s]
            )
        k += 4
    for rest in range(k, len(left)):
        for s in range(len(out)):
            out[s] -= left[rest, s] * right[rest, s]


@kernel
def _forward(factor: np.ndarray, v: np.ndarray) -> None:
    """v ← L⁻¹v."""
    for i in range(len(v)):
        row = i * (i + 1) // 2
        _subtract_products(v[i], factor[row : row + i], v[:i])
        for s in range(v.shape[1]):
            v[i, s] *= factor[row + i, s]


@kernel
def _backward(factor: np.ndarray, v: np.ndarray) -> None:
    """v ← L⁻ᵀv."""
    for i in range(len(v) - 1, -1, -1):
        row = i * (i + 1) // 2
        for s in range(v.shape[1]):
            v[i, s] *= factor[row + i, s]
        for j in range(i):
            for s in range(v.shape[1]):
                v[j, s] -= factor[row + j, s] * v[i, s]


@kernel
def _last_row(factor: np.ndarray, out: np.ndarray) -> None:
    """The last row of L⁻¹: the weights that turn a system's values into its last member's standardised surprise."""
    out[:] = 0
    out[-1] = 1
    _backward(factor, out)


@kernel
def whitening_rows(members: np.ndarray, data: Data, shape: Shape) -> np.ndarray:
    """Those weights for each system, (systems, size)."""
    work = _workspace(members.shape[1], len(shape[0]))
    row, out = np.empty_like(work[0][0]), np.empty(members.shape)
    for first in range(0, len(members), row.shape[1]):
        _factorise(members, first, data, shape, work)
        _last_row(work[3], row)
        for lane in range(min(row.shape[1], len(members) - first)):
            for i in range(len(row)):
                out[first + lane, i] = row[i, lane]
    return out


@kernel
def scores(members: np.ndarray, data: Data, shape: Shape, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and expected Hessian of the deviance of each system's last member given the others, summed.

    With g the last row of L⁻¹, z = L⁻¹r, v_k = L⁻¹ ∂_kΣ g and * marking a last element, they are
    v_k*(1 + z*²) − 2z* v_k′z and 2v_k′v_l − v_k* v_l* (Guinness's single pass).
    """
    rates, variances, a, b = shape
    size, p, noise = members.shape[1], len(rates), data[2]
    work = _workspace(size, p)
    _, w, distance, factor = work
    lanes, count = factor.shape[1], 2 * p + 1
    g, wg, level, slope = np.empty((size, lanes)), np.empty((size, lanes)), np.empty(lanes), np.empty(lanes)
    v = np.empty((count + 1, size, lanes))  # the last is z
    inner, gradient, information = np.empty(lanes), np.zeros(count), np.zeros((count, count))
    for first in range(0, len(members), lanes):
        _factorise(members, first, data, shape, work)
        _last_row(factor, g)
        v[:] = 0
        for lane in range(lanes):
            if first + lane >= len(members):
                g[:, lane] = 0
                continue
            for i in range(size):
                sale = members[first + lane, i]
                if sale >= 0:
                    v[count - 1, i, lane] = noise[sale] * g[i, lane]
                    v[count, i, lane] = residuals[sale]
        for term in range(p):
            rate, by_range, by_variance = rates[term], v[term], v[p + term]
            for i in range(size):
                for s in range(lanes):
                    wg[i, s] = by_variance[i, s] = variances[term] * w[term, i, s] * g[i, s]
                for j in range(i):
                    pair = i * (i + 1) // 2 + j
                    for s in range(lanes):
                        h = rate * distance[pair, s]
                        common, polynomial = decay(h), 1 + h * (a + b * h)
                        level[s], slope[s] = common * polynomial, common * h * (polynomial - a - 2 * b * h)
                    for s in range(lanes):
                        by_range[i, s] += slope[s] * wg[j, s]
                        by_variance[i, s] += level[s] * wg[j, s]
                    for s in range(lanes):
                        by_range[j, s] += slope[s] * wg[i, s]
                        by_variance[j, s] += level[s] * wg[i, s]
            for i in range(size):
                for s in range(lanes):
                    by_range[i, s] *= w[term, i, s]
                    by_variance[i, s] *= w[term, i, s]
        for k in range(count + 1):
            _forward(factor, v[k])
        for k in range(count):
            inner[:] = 0
            _subtract_products(inner, v[k], v[count])
            for s in range(lanes):
                gradient[k] += v[k, -1, s] * (1 + v[count, -1, s] ** 2) + 2 * v[count, -1, s] * inner[s]
            for other in range(k + 1):
                inner[:] = 0
                _subtract_products(inner, v[k], v[other])
                for s in range(lanes):
                    information[k, other] -= 2 * inner[s] + v[k, -1, s] * v[other, -1, s]
                information[other, k] = information[k, other]
    return gradient, information


@kernel
def kriging_weights(
    members: np.ndarray, data: Data, shape: Shape, xy: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Σ⁻¹c, (m, t, size), and c′Σ⁻¹c, (m, t), for targets at xy (m, 2) with loadings (m, t, p)."""
    rates, variances, a, b = shape
    (m, t, p), size = loadings.shape, members.shape[1]
    work = _workspace(size, p)
    points, w, _, factor = work
    lanes = factor.shape[1]
    weights, explained = np.empty((m, t, size)), np.zeros((m, t))
    c, here, own, gap = np.empty((t, size, lanes)), np.zeros((2, lanes)), np.zeros((t, p, lanes)), np.empty(lanes)
    shared = np.empty(lanes)
    for first in range(0, m, lanes):
        _factorise(members, first, data, shape, work)
        live = min(lanes, m - first)
        for lane in range(live):
            here[0, lane], here[1, lane] = xy[first + lane, 0], xy[first + lane, 1]
            for k in range(t):
                for term in range(p):
                    own[k, term, lane] = loadings[first + lane, k, term] * variances[term]
        c[:] = 0
        for i in range(size):
            for s in range(lanes):
                gap[s] = np.sqrt((points[0, i, s] - here[0, s]) ** 2 + (points[1, i, s] - here[1, s]) ** 2)
            for term in range(p):
                for s in range(lanes):
                    h = rates[term] * gap[s]
                    shared[s] = w[term, i, s] * (1 + h * (a + b * h)) * decay(h)
                for k in range(t):
                    for s in range(lanes):
                        c[k, i, s] += own[k, term, s] * shared[s]
        for k in range(t):
            _forward(factor, c[k])
            for lane in range(live):
                for i in range(size):
                    explained[first + lane, k] += c[k, i, lane] ** 2
            _backward(factor, c[k])
            for lane in range(live):
                for i in range(size):
                    weights[first + lane, k, i] = c[k, i, lane]
    return weights, explained
