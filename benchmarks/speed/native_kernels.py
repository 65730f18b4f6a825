"""Two samplers in numba for the four models without regressors: baselines, and an oracle.

They share no code with the package. `y` is (N, T) and `x` its lag; `tv` and `hetero` choose the
model; effects are N(m, v), variances IG(s0, d0), and the concentration Gamma(a_shape, a_rate).
"""

import numpy as np
from numba import njit

KMAX = 128


@njit(cache=True, nogil=True, fastmath=True)
def _pick(logp, k):
    top = logp[:k].max()
    total = 0.0
    for j in range(k):
        total += np.exp(logp[j] - top)
        logp[j] = total
    u = np.random.random() * total
    for j in range(k):
        if u <= logp[j]:
            return j
    return k - 1


@njit(cache=True, nogil=True, fastmath=True)
def _variances(y, x, rho, alpha, g, k, s2, tv, hetero, s0, d0):
    n, t = y.shape
    ss = np.zeros(k)
    cnt = np.zeros(k)
    for i in range(n):
        cnt[g[i]] += t
        for s in range(t):
            ss[g[i]] += (y[i, s] - rho * x[i, s] - alpha[g[i], s * tv]) ** 2
    if hetero:
        for j in range(k):
            s2[j] = (d0 + ss[j] / 2) / np.random.gamma(s0 + cnt[j] / 2, 1.0)
    else:
        s2[:] = (d0 + ss.sum() / 2) / np.random.gamma(s0 + n * t / 2, 1.0)


@njit(cache=True, nogil=True)
def _swap(g, alpha, s2, cnt, a, b):
    for i in range(len(g)):
        g[i] = b if g[i] == a else a if g[i] == b else g[i]
    for s in range(alpha.shape[1]):
        alpha[a, s], alpha[b, s] = alpha[b, s], alpha[a, s]
    s2[a], s2[b] = s2[b], s2[a]
    cnt[a], cnt[b] = cnt[b], cnt[a]


@njit(cache=True, nogil=True, fastmath=True)
def published(seed, y, x, tv, hetero, m, v, s0, d0, a_shape, a_rate, rho, g, draws):
    """The algorithm as printed in the paper. Gives rows of (rho, number of groups)."""
    np.random.seed(seed)
    n, t = y.shape
    q = len(m)
    g = g.copy()
    alpha = np.zeros((KMAX, q))
    s2 = np.ones(KMAX)
    xi = np.zeros(KMAX)
    pi = np.zeros(KMAX)
    u = np.zeros(n)
    logp = np.zeros(KMAX)
    ok = np.zeros(KMAX, np.int64)
    r = np.zeros(t)
    a = a_shape / a_rate
    out = np.zeros((draws, 2))
    for it in range(draws):
        ka = g.max() + 1
        cnt = np.zeros(KMAX)
        sums = np.zeros((ka, q))
        for i in range(n):
            cnt[g[i]] += 1
            for s in range(t):
                sums[g[i], s * tv] += y[i, s] - rho * x[i, s]
        left = 1.0
        above = float(n)
        for j in range(ka):
            above -= cnt[j]
            xi[j] = min(np.random.beta(cnt[j] + 1, a + above), 1 - 1e-15)
            pi[j] = xi[j] * left
            left *= 1 - xi[j]
            for s in range(q):
                p = 1 / v[s] + cnt[j] * (t / q) / s2[j]
                alpha[j, s] = (m[s] / v[s] + sums[j, s] / s2[j]) / p + np.random.randn() / np.sqrt(
                    p
                )
        _variances(y, x, rho, alpha, g, ka, s2, tv, hetero, s0, d0)
        if ka > 1:
            full = np.nonzero(cnt[:ka])[0]
            if len(full) > 1:
                i = full[np.random.randint(len(full))]
                j = full[np.random.randint(len(full))]
                if np.log(np.random.random()) < (cnt[j] - cnt[i]) * np.log(pi[i] / pi[j]):
                    _swap(g, alpha, s2, cnt, i, j)
            j = np.random.randint(ka - 1)
            if np.log(np.random.random()) < cnt[j] * np.log(1 - xi[j + 1]) - cnt[j + 1] * np.log(
                1 - xi[j]
            ):
                _swap(g, alpha, s2, cnt, j, j + 1)
                base = pi[j] / xi[j]
                xi[j], xi[j + 1] = xi[j + 1], xi[j]
                pi[j] = base * xi[j]
                pi[j + 1] = base * (1 - xi[j]) * xi[j + 1]
            j = np.random.randint(ka - 1)
            rest = cnt[j + 2 : ka].sum()
            r1 = (1 + a + cnt[j + 1] + rest) / (a + cnt[j + 1] + rest)
            r2 = (a + cnt[j] + rest) / (1 + a + cnt[j] + rest)
            rt = (pi[j + 1] * r1 + pi[j] * r2) / (pi[j] + pi[j + 1])
            if np.log(np.random.random()) < cnt[j + 1] * np.log(r1 / rt) + cnt[j] * np.log(r2 / rt):
                _swap(g, alpha, s2, cnt, j, j + 1)
                base = pi[j] / xi[j]
                pi[j], pi[j + 1] = pi[j + 1] * r1 / rt, pi[j] * r2 / rt
                xi[j] = pi[j] / base
                xi[j + 1] = pi[j + 1] / (base * (1 - xi[j]))
        for i in range(n):
            u[i] = np.random.random() * pi[g[i]]
        rate = a_rate - np.log(np.random.beta(a + 1, n))
        odds = (a_shape + ka - 1) / (n * rate)
        a = np.random.gamma(a_shape + ka - (np.random.random() > odds / (1 + odds)), 1 / rate)
        ks = ka
        umin = u.min()
        while left > umin and ks < KMAX:
            xi[ks] = min(1 - np.random.random() ** (1 / a), 1 - 1e-15)
            pi[ks] = xi[ks] * left
            left *= 1 - xi[ks]
            for s in range(q):
                alpha[ks, s] = m[s] + np.sqrt(v[s]) * np.random.randn()
            if hetero:
                s2[ks] = d0 / np.random.gamma(s0, 1.0)
            ks += 1
        p = 0.01
        b = 0.0
        for i in range(n):
            w = 1 / s2[g[i]]
            for s in range(t):
                p += w * x[i, s] ** 2
                b += w * x[i, s] * (y[i, s] - alpha[g[i], s * tv])
        rho = b / p + np.random.randn() / np.sqrt(p)
        half_log = -0.5 * t * np.log(s2[:ks])
        cnt[:] = 0
        for i in range(n):
            for s in range(t):
                r[s] = y[i, s] - rho * x[i, s]
            c = 0
            for j in range(ks):
                if pi[j] > u[i]:
                    ss = 0.0
                    for s in range(t):
                        ss += (r[s] - alpha[j, s * tv]) ** 2
                    logp[c] = half_log[j] - 0.5 * ss / s2[j]
                    ok[c] = j
                    c += 1
            g[i] = ok[_pick(logp, c)]
            cnt[g[i]] = 1
        out[it] = rho, cnt.sum()
    return out


@njit(cache=True, nogil=True, fastmath=True)
def collapsed(seed, y, x, tv, hetero, m, v, s0, d0, a_shape, a_rate, rho, g, draws):
    """An exact Polya urn, with the effects integrated out of the steps for labels and rho."""
    np.random.seed(seed)
    n, t = y.shape
    q = len(m)
    w = t / q
    g = g.copy()
    ys = np.zeros((n, q))
    xs = np.zeros((n, q))
    for i in range(n):
        for s in range(t):
            ys[i, s * tv] += y[i, s]
            xs[i, s * tv] += x[i, s]
    yy = (y * y).sum(1)
    xy = (x * y).sum(1)
    xx = (x * x).sum(1)
    alpha = np.zeros((n + 1, q))
    s2 = np.full(n + 1, d0 / s0)
    logp = np.zeros(n + 1)
    a = 1.0
    k = g.max() + 1
    out = np.zeros((draws, 2))
    for it in range(draws):
        cnt = np.zeros(n + 1)
        gy = np.zeros((n + 1, q))
        gx = np.zeros((n + 1, q))
        p = 0.01
        b = 0.0
        for i in range(n):
            cnt[g[i]] += 1
            p += xx[i] / s2[g[i]]
            b += xy[i] / s2[g[i]]
            for s in range(q):
                gy[g[i], s] += ys[i, s]
                gx[g[i], s] += xs[i, s]
        for j in range(k):
            for s in range(q):
                pj = 1 / v[s] + cnt[j] * w / s2[j]
                p -= (gx[j, s] / s2[j]) ** 2 / pj
                b -= gx[j, s] / s2[j] * (gy[j, s] / s2[j] + m[s] / v[s]) / pj
        rho = b / p + np.random.randn() / np.sqrt(p)
        sums = gy - rho * gx
        rs = ys - rho * xs
        for j in range(k):
            for s in range(q):
                pj = 1 / v[s] + cnt[j] * w / s2[j]
                alpha[j, s] = (m[s] / v[s] + sums[j, s] / s2[j]) / pj + np.random.randn() / np.sqrt(
                    pj
                )
        _variances(y, x, rho, alpha, g, k, s2, tv, hetero, s0, d0)
        out[it] = rho, float(k)
        for i in range(n):
            old = g[i]
            cnt[old] -= 1
            for s in range(q):
                sums[old, s] -= rs[i, s]
            if (
                cnt[old] == 0
            ):  # Neal's algorithm 8 with one auxiliary: the singleton's variance is the candidate
                k -= 1
                kept = s2[old]
                g[g == k] = old
                cnt[old] = cnt[k]
                sums[old] = sums[k]
                s2[old] = s2[k]
                s2[k] = kept
            elif hetero:
                s2[k] = d0 / np.random.gamma(s0, 1.0)
            cnt[k] = 0
            sums[k] = 0
            rr = yy[i] - 2 * rho * xy[i] + rho * rho * xx[i]
            for j in range(k + 1):
                lp = np.log(cnt[j] if j < k else a) - 0.5 * t * np.log(s2[j]) - 0.5 * rr / s2[j]
                ratio = 1.0
                for s in range(q):
                    p0 = 1 / v[s] + cnt[j] * w / s2[j]
                    b0 = m[s] / v[s] + sums[j, s] / s2[j]
                    p1 = p0 + w / s2[j]
                    b1 = b0 + rs[i, s] / s2[j]
                    ratio *= p0 / p1
                    lp += 0.5 * (b1 * b1 / p1 - b0 * b0 / p0)
                logp[j] = lp + 0.5 * np.log(ratio)
            j = _pick(logp, k + 1)
            k += j == k
            g[i] = j
            cnt[j] += 1
            for s in range(q):
                sums[j, s] += rs[i, s]
        rate = a_rate - np.log(np.random.beta(a + 1, n))
        odds = (a_shape + k - 1) / (n * rate)
        a = max(
            np.random.gamma(a_shape + k - (np.random.random() > odds / (1 + odds)), 1 / rate),
            1e-300,
        )
    return out
