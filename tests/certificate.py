"""Prove that an equilibrium of the Zero flow is strictly stable, in Arb's ball arithmetic.

The unknowns are Q and μ, with E = Q diag(λ) Qᵀ and Y = Q diag(μ) Qᵀ. The equations say that Q is
orthogonal, that E vanishes outside the pattern, and that Y equals D on it: the paper's e1 and e2.
Floating point only proposes centres and preconditioners. Nothing here uses the library.
"""

from fractions import Fraction

import flint
import numpy as np
import scipy.linalg

RADIUS = 1e-10


def _balls(x, radius=0.0):
    return np.vectorize(lambda value: flint.arb(value, radius), otypes=[object])(x)


def _matrix(x):
    return flint.arb_mat(x.tolist())


def _array(matrix):
    return np.array(matrix.tolist(), dtype=object)


def _eigenvalues(X0):
    """Disjoint balls, in order, for the matrix that X0's decimals spell."""
    rows = [[flint.fmpq(*Fraction(str(x)).as_integer_ratio()) for x in row] for row in X0.tolist()]
    roots = sorted((root.real for root, _ in flint.fmpq_mat(rows).charpoly().complex_roots()))
    assert len(roots) == len(X0) and all(np.diff(roots) > 0), "the eigenvalues are not distinct"
    return np.array(roots, dtype=object)


def _equations(unknowns, eigenvalues, d, mask):
    """The residual and its Jacobian, in floats or in balls."""
    n = len(d)
    Q, mu = unknowns[: n * n].reshape(n, n), unknowns[n * n :]
    residual, jacobian = [], []
    for i, j in zip(*np.triu_indices(n), strict=True):
        second = (mu, d[i] * (i == j), 1) if mask[i, j] else (eigenvalues, 0, 0)
        for weights, target, has_mu in ((np.ones(n), int(i == j), 0), second):
            row = np.zeros((n + 1, n), dtype=unknowns.dtype)
            row[i] += Q[j] * weights
            row[j] += Q[i] * weights
            row[n] += Q[i] * Q[j] * has_mu
            residual.append(np.sum(Q[i] * Q[j] * weights) - float(target))
            jacobian.append(row.ravel())
    return np.array(residual), np.array(jacobian)


def _centre(end, eigenvalues, d, mask):
    Q, (i, j) = np.linalg.eigh(end)[1], np.nonzero(mask)
    centre = np.append(Q, np.linalg.lstsq(Q[i] * Q[j], np.diag(d)[i, j])[0])
    for _ in range(4):
        residual, jacobian = _equations(centre, eigenvalues, d, mask)
        centre -= np.linalg.solve(jacobian, residual)
    return centre, np.linalg.inv(jacobian)


def _enclose(end, eigenvalues, d, mask):
    """Krawczyk's test: a box that its Newton-like map sends inside itself holds one solution."""
    centre, inverse = _centre(end, eigenvalues.astype(float), d, mask)
    box, R = _balls(centre, RADIUS), _matrix(inverse)
    residual = _matrix(_equations(_balls(centre), eigenvalues, d, mask)[0][:, None])
    contraction = _matrix(np.eye(len(box))) - R * _matrix(_equations(box, eigenvalues, d, mask)[1])
    image = contraction * _matrix((box - centre)[:, None]) - R * residual
    assert all(abs(x) < RADIUS for x in image.entries()), "no equilibrium is proved in the box"
    return box[: end.size].reshape(end.shape), box[end.size :]


def _check_second_order(Q, eigenvalues, mu, mask):
    """Σ K_ab² (λa − λb)(μa − μb) > 0 for each K ≠ 0 that keeps [K, E] in the pattern."""
    (i, j), (a, b) = np.nonzero(np.triu(~mask)), np.triu_indices(len(Q), 1)
    gaps = eigenvalues[a] - eigenvalues[b]
    outside = (Q[i][:, a] * Q[j][:, b] + Q[i][:, b] * Q[j][:, a]) * gaps
    V = np.linalg.svd(outside.astype(float))[2].T
    across, along, outside = _matrix(V[:, : len(i)]), _matrix(V[:, len(i) :]), _matrix(outside)
    # The solve raises unless `outside` has full rank, which is the Strong Spectral Property.
    allowed = along - across * (outside * across).solve(outside * along)
    form = allowed.transpose() * _matrix(np.diag(gaps * (mu[a] - mu[b]))) * allowed
    values, vectors = scipy.linalg.eigh(_array(form).astype(float))
    scaling = _matrix(vectors / np.sqrt(np.abs(values)))
    near_one = _array(scaling.transpose() * form * scaling)
    distances = np.abs(near_one - np.eye(len(near_one))).sum(axis=1)
    assert all(distances < 1), "the second-order form is not proved positive"


def certify(X0, d, end):
    """Balls for a strictly stable equilibrium near `end`, with X0's eigenvalues and zeros."""
    mask = (X0 != 0) | np.eye(len(X0), dtype=bool)
    with flint.ctx.workprec(128):
        eigenvalues = _eigenvalues(X0)
        Q, mu = _enclose(end, eigenvalues, d, mask)
        _check_second_order(Q, eigenvalues, mu, mask)
        return (Q * eigenvalues) @ Q.T
