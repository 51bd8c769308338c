"""Test matrices, and the mathematics in plain NumPy. Nothing here uses the library."""

import networkx as nx
import numpy as np
import scipy.integrate


def symmetric(n, seed):
    A = np.triu(np.random.default_rng(seed).normal(size=(n, n)))
    return A + np.triu(A, 1).T


def sparse(n, seed, neighbours=4):
    edges = np.triu(np.random.default_rng([seed, 1]).random((n, n)) < neighbours / (n - 1), 1)
    return symmetric(n, seed) * (edges | edges.T | np.eye(n, dtype=bool))


def hermitian(n, seed, neighbours=None):
    real = symmetric(n, seed) if neighbours is None else sparse(n, seed, neighbours)
    imaginary = np.triu(symmetric(n, seed + 1000) * (real != 0), 1)
    return real + 1j * (imaginary - imaginary.T)


def mask_of(X):
    return (np.asarray(X) != 0) | np.eye(len(X), dtype=bool)


def adjacency(graph):
    return nx.to_numpy_array(graph, weight=None)


def laplacian(graph):
    A = adjacency(graph)
    return np.diag(A.sum(axis=1)) - A


def wilkinson():
    return np.diag(np.abs(np.arange(-10.0, 11))) + np.eye(21, k=1) + np.eye(21, k=-1)


def off(X):
    return X - np.diag(np.diag(X))


def counting(n):
    return np.diag(np.arange(1.0, n + 1))


def bracket(X, Y):
    return X @ Y - Y @ X


def field(X, v, mask, w=1.0):
    """2 w m (A + w m)⁺ A v, on all n² entries."""
    one = np.eye(len(X))
    L = np.kron(X, one) - np.kron(one, X.T)
    A, m = L @ L, w * np.diag(mask.ravel().astype(float))
    return (2 * m @ np.linalg.pinv(A + m, 1e-12, hermitian=True) @ A @ v.ravel()).reshape(X.shape)


def projection(X, v, mask):
    """v projected onto the directions in the mask that keep X's eigenvalues, if those differ."""
    Q = np.linalg.eigh(X)[1]
    normals = np.stack([(mask * np.outer(q, q.conj())).ravel() for q in Q.T], axis=1)
    inside = (mask * v).ravel()
    return (inside - normals @ np.linalg.lstsq(normals, inside)[0]).reshape(X.shape)


def integrate(velocity, X0, t1):
    def flat(_, x):
        X = x.reshape(X0.shape)  # rounding that is not symmetric could grow
        return velocity((X + X.conj().T) / 2).ravel()

    run = scipy.integrate.solve_ivp(flat, (0, t1), X0.ravel(), "DOP853", rtol=1e-12, atol=1e-12)
    return run.y[:, -1].reshape(X0.shape)


def d_ev(X, X0):
    start = np.linalg.eigvalsh(X0)
    return np.linalg.norm(np.linalg.eigvalsh(X) - start) / np.linalg.norm(start)


def central(f, h=1e-5):
    """The derivative of f at 0."""
    return (np.asarray(f(h)) - np.asarray(f(-h))) / (2 * h)
