"""Slow definitions, written without the library, that the fast code is held to."""

import numpy as np


def wls(x, y, w):
    root = np.sqrt(w)
    scaled = x * root[:, None]
    lengths = np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
    return np.linalg.lstsq(scaled / lengths, y * root, rcond=None)[0] / lengths


def sandwich(x, y, w, strata=None, psu=None, keep=None):
    """Return coefficients and their with-replacement covariance. Units not in `keep` contribute zero."""
    n = len(y)
    w = w if keep is None else w * keep
    strata = np.zeros(n) if strata is None else np.asarray(strata)
    psu = np.arange(n) if psu is None else np.asarray(psu)
    beta = wls(x, y, w)
    scores = (x * (w * (y - x @ beta))[:, None]) @ np.linalg.inv((x.T * w) @ x)
    covariance = 0
    for stratum in np.unique(strata):
        inside = strata == stratum
        totals = np.array([scores[inside & (psu == cluster)].sum(axis=0) for cluster in np.unique(psu[inside])])
        covariance = covariance + len(totals) * np.atleast_2d(np.cov(totals.T))
    return beta, covariance


def plain_search(x, y, w, start, tolerance=0.0):
    """Yield (subset, coefficients, sigma^2, minimum deletion residual) at every step of the forward search."""
    n, p = x.shape
    subset = np.sort(start)
    for m in range(len(start), n + 1):
        beta = wls(x[subset], y[subset], w[subset])
        distance = np.abs(y - x @ beta)
        total, rss = w[subset].sum(), w[subset] @ distance[subset] ** 2
        sigma2 = deletion = np.nan
        if m > p:
            sigma2 = rss / (total - p * min(1, total / m))
        if p < m < n and distance[subset].max() > tolerance:
            outside = np.delete(np.arange(n), subset)
            inverse = np.linalg.inv((x[subset].T * w[subset]) @ x[subset]) * total / m
            hat = ((x[outside] @ inverse) * x[outside]).sum(axis=1)
            deletion = (distance[outside] / np.sqrt(rss / total * m / (m - p) * (1 + hat))).min()
        yield subset, beta, sigma2, deletion
        if m < n:
            subset = _next_subset(x, distance, m + 1, tolerance)


def _next_subset(x, distance, size, tolerance):
    order = np.argsort(distance, kind="stable")
    order = order[np.lexsort((order, np.cumsum(np.diff(distance[order], prepend=0) > tolerance)))]
    if np.linalg.matrix_rank(x[order[:size]]) == x.shape[1]:
        return np.sort(order[:size])
    basis = []
    for unit in order:
        if np.linalg.matrix_rank(x[[*basis, unit]]) > len(basis):
            basis.append(unit)
    return np.sort([*basis, *[unit for unit in order if unit not in basis][: size - len(basis)]])
