"""The formulas on one group, written with n × n matrices and no regard for speed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl


def design(rows, names=("x1", "x2")):
    return np.column_stack([np.ones(rows.height), *(rows[name] for name in names)])


def projection(x, y):
    return x @ np.linalg.lstsq(x, y, rcond=None)[0]


@dataclass
class DenseFit:
    """Least squares of y on x1 and x2, after multiplying the rows by `root`."""

    rows: pl.DataFrame
    root: np.ndarray

    def __post_init__(self):
        self.x, self.y = self.root @ design(self.rows), self.root @ self.rows["y"].to_numpy()
        self.n, self.k = self.x.shape
        self.influence = np.linalg.pinv(self.x)
        self.estimate = self.influence @ self.y
        self.fitted = design(self.rows) @ self.estimate
        self.e = self.y - self.x @ self.estimate
        self.s2 = self.e @ self.e / (self.n - self.k)

    @cached_property
    def leverage(self):
        return np.diag(self.x @ self.influence)

    def vcov(self, name):
        return self.influence @ self.error_covariance(name) @ self.influence.T

    def df(self, name):
        counted = {"cluster": ["firm"], "two_way": ["firm", "year"], "driscoll_kraay": ["year"]}
        if name in counted:
            return min(self.rows[column].n_unique() for column in counted[name]) - 1
        return self.n - self.k

    def error_covariance(self, name):
        n, k, e, h = self.n, self.k, self.e, self.leverage
        r = n * h / k
        powers = {"HC0": 0, "HC2": 1, "HC3": 2, "HC4": np.minimum(4, r)}
        powers["HC4m"] = np.minimum(1, r) + np.minimum(1.5, r)
        powers["HC5"] = np.minimum(r, max(4, 0.7 * r.max())) / 2
        if name in powers:
            return np.diag(e**2 / (1 - h) ** powers[name])
        if name == "classical":
            return self.s2 * np.eye(n)
        if name == "known":
            omega = self.root @ np.diag(self.rows["omega"]) @ self.root.T
            return omega * (e @ e) / np.trace((np.eye(n) - self.x @ self.influence) @ omega)
        kernel = {
            "HC1": np.eye(n) * n,
            "cluster": self.same("firm"),
            "two_way": self.same("firm") + self.same("year") - self.same("firm", "year"),
            "newey_west": self.bartlett("t", lags=3) * n,
            "driscoll_kraay": self.bartlett("year", lags=2) * n,
        }[name]
        return kernel * np.outer(e, e) / (n - k)

    def same(self, *columns):
        cluster = self.rows.select(pl.struct(columns).rank("dense")).to_numpy()
        count = cluster.max()
        return (cluster == cluster.T) * count / (count - 1) * (self.n - 1)

    def bartlett(self, time, lags):
        position = self.rows[time].rank("dense").to_numpy().astype(float)
        return np.maximum(1 - np.abs(position[:, None] - position) / (lags + 1), 0)

    def koenker(self, z):
        u = self.e**2 - np.mean(self.e**2)
        return self.n * np.sum(projection(z, u) ** 2) / np.sum(u**2)

    def mean_square(self, chosen):
        e = self.y[chosen] - projection(self.x[chosen], self.y[chosen])
        return e @ e / (len(e) - self.k)
