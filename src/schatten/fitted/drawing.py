"""Completed copies of a matrix, for multiple imputation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from schatten.fitted.details import Details
from schatten.fitted.parts import Parts
from schatten.model.inference import outer_products, own_curvatures

_ENTRIES = 2**20  # of the rows' own curvatures at a time
_FEWEST_CELLS = 3  # degrees of freedom of a column's noise


class Gaussian(NamedTuple):
    """Row i is `centre + noise * (u @ loadings + e)`, with u and e normal at the row's scale."""

    centre: NDArray
    noise: NDArray
    loadings: NDArray

    @classmethod
    def of(cls, details: Details) -> "Gaussian":
        noise = np.asarray(details.rule.column_scale, float)
        spread = details.scatter() if details.spread is None else details.spread
        centre = details.rule.model.latent.centre if details.rule.model else details.mean()
        return cls(centre, noise, spread / noise)

    def drawn(self, counts: NDArray, rng: np.random.Generator) -> "Gaussian":
        """Other parameters that so many cells of each column would have allowed.

        A column's are those of a regression on the coefficients, as the others reveal them.
        """
        V, (d, n) = self.loadings, self.loadings.shape
        freedom = np.maximum(counts - d - 1, _FEWEST_CELLS)
        leverage = np.einsum("aj,aj->j", np.linalg.solve(np.eye(d) + V @ V.T, V), V)
        doubt = np.sqrt(1 / np.maximum(1 - leverage, 1e-15) / freedom)
        growth, shifts = np.sqrt(freedom / rng.chisquare(freedom)), rng.normal(size=(d + 1, n))
        centre = self.centre + self.noise * doubt * shifts[0]
        return Gaussian(centre, self.noise * growth, (V + doubt * shifts[1:]) / growth)

    def fit(self, values: NDArray, weights: NDArray, jolts: NDArray | float = 0.0) -> NDArray:
        """Each row's posterior mean, with `jolts` added to the pull on its coefficients."""
        V, (m, n), d = self.loadings, values.shape, len(self.loadings)
        z = np.where(weights > 0, values - self.centre, 0) / self.noise
        sides, outer = (weights * z) @ V.T + jolts, outer_products(V.T)
        for top in range(0, m, height := max(_ENTRIES // max(d * d, n), 1)):
            own_curvatures(weights[top : top + height], outer, sides[top : top + height])
        return self.centre + self.noise * (sides @ V)


class Draw(NamedTuple):
    """One copy. Any rows of it can be formed, and are the same each time."""

    fitted: Gaussian
    drawn: Gaussian
    seed: int

    def rows(self, parts: Parts, first_row: int) -> NDArray:
        rng, found = np.random.default_rng([self.seed, first_row]), parts.cleaned.copy()
        if (cells := parts.rule.censored) and (limited := parts.censored).any():
            found[limited] = cells.take(limited).quantile(rng.uniform(1e-9, 1, limited.sum()))
        some = (open_cells := parts.replaced).any(axis=1)
        scale, values = parts.rule.row_scale[some].astype(float), found[some].astype(float)
        weights, V = (~open_cells * parts.precision)[some].astype(float), self.drawn.loadings
        # A random pull with the posterior's precision as its variance moves the mean to a draw.
        jolts = rng.normal(size=(len(values), len(V)))
        jolts += np.sqrt(weights) * rng.normal(size=values.shape) @ V.T
        drawn = self.drawn.fit(values, weights, scale * jolts)
        drawn += scale * self.drawn.noise * rng.normal(size=values.shape)
        # The fills are the centre, since they may know more: of neighbours, or of the limits.
        moves = np.zeros(found.shape)
        moves[some] = drawn - self.fitted.fit(np.where(open_cells, 0, parts.data)[some], weights)
        return np.where(
            open_cells, parts.possible((parts.low_rank + moves).astype(found.dtype)), found
        )


def draws(details: Details, counts: NDArray, k: int, rng: np.random.Generator) -> list[Draw]:
    """`counts` are the cells of each column that the model was fitted to."""
    fitted = Gaussian.of(details)
    return [Draw(fitted, fitted.drawn(counts, rng), int(rng.integers(2**63))) for _ in range(k)]
