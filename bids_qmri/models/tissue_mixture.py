"""A Gaussian mixture of tissues, in which a voxel may also hold two brain tissues in proportion.

Arrays have voxels last. The classes are the rows of `CLASSES`; deep grey matter and the pallidum have
their own intensities and priors, and count as grey matter in the result.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np

CLASSES = ("GM", "WM", "CSF", "other", "deep GM", "pallidum")
GM, WM, CSF, OTHER, DEEP, PALLIDUM = range(6)
# Pairs of classes that share voxels, with the prior weight of each proportion against 1 for a pure class.
BORDERS = {(GM, WM): 0.5, (GM, CSF): 0.25, (WM, CSF): 0.2}
PROPORTIONS = (0.2, 0.4, 0.6, 0.8)
LEAST_SD = 0.015  # channels are scaled so that white matter is about 1


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weight, mean and covariance of values (channels, voxels) under each row of weights."""
    channels = len(values)
    products = (values[:, None] * values[None]).reshape(channels**2, -1)
    mass = weights.sum(1, dtype=float) + 1e-6
    means = weights @ values.T / mass[:, None]
    second = (weights @ products.T / mass[:, None]).reshape(-1, channels, channels)
    return mass, means, second - means[:, :, None] * means[:, None]


def _surest(prior: np.ndarray) -> np.ndarray:
    return prior >= min(0.75, 0.8 * prior.max())


def _floored(covariances: np.ndarray) -> np.ndarray:
    return covariances + LEAST_SD**2 * np.eye(covariances.shape[-1])


@dataclass(frozen=True)
class TissueMixture:
    """One Gaussian per state. `fractions` (states, classes) says what a state holds."""

    fractions: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def from_priors(cls, values: np.ndarray, priors: np.ndarray, gaussians: tuple[int, ...]) -> "TissueMixture":
        """A first guess from where the priors are surest; `gaussians` counts those of GM, WM, CSF and the rest."""
        pure, weights, shares = [], [], []
        for index, count in enumerate((*gaussians, 1, 1)):
            sure = _surest(priors[index])
            ranks = np.quantile(values[0, sure], np.linspace(0.05, 0.95, count + 1))
            for low, high in pairwise(ranks):
                pure.append(index)
                weights.append(1 / count)
                shares.append(sure & (values[0] >= low) & (values[0] <= high))
        _, means, covariances = _moments(values, np.array(shares, np.float32))
        identity = np.eye(len(CLASSES))
        mixed = [p * identity[a] + (1 - p) * identity[b] for a, b in BORDERS for p in PROPORTIONS]
        weights += [weight for weight in BORDERS.values() for _ in PROPORTIONS]
        return cls(np.vstack([identity[pure], mixed]), np.array(weights), means, _floored(covariances))._with_borders()

    @property
    def pure(self) -> np.ndarray:
        """Which states hold one class. They come first."""
        return self.fractions.max(1) == 1

    @property
    def _shares(self) -> np.ndarray:
        shares = self.fractions[self.pure].T * self.weights[self.pure]
        return shares / shares.sum(1, keepdims=True)

    def _with_borders(self) -> "TissueMixture":
        """Derive the Gaussians of the mixed states from those of the pure ones."""
        count = self.pure.sum()
        mixing = np.vstack([np.eye(count), self.fractions[count:] @ self._shares])
        covariances = np.tensordot(mixing, self.covariances[:count], 1)
        return replace(self, means=mixing @ self.means[:count], covariances=covariances)

    def posterior(
        self, values: np.ndarray, log_priors: np.ndarray, neighbours: np.ndarray | None = None, coupling: float = 0.0
    ) -> np.ndarray:
        """Probability of each state (states, voxels).

        `neighbours` are the mean fractions (4, voxels) around each voxel.
        """
        precision = np.linalg.inv(self.covariances)
        linear = np.einsum("kij,kj->ki", precision, self.means)
        constant = np.log(self.weights) - (np.linalg.slogdet(self.covariances)[1] + (linear * self.means).sum(1)) / 2
        pairs = list(combinations_with_replacement(range(len(values)), 2))
        quadratic = np.stack([-precision[:, i, j] / (2 if i == j else 1) for i, j in pairs], 1)
        features: list[Any] = [values, [values[i] * values[j] for i, j in pairs], log_priors]
        coefficients = [linear, quadratic, self.fractions]
        if neighbours is not None:  # -coupling * |fractions - neighbours|^2, less what all states share
            features.append(neighbours)
            coefficients.append(2 * coupling * self.tissues)
            constant = constant - coupling * (self.tissues**2).sum(1)
        energy = np.hstack(coefficients).astype(np.float32) @ np.vstack(features)
        energy += constant.astype(np.float32)[:, None]
        energy -= energy.max(0)
        probability = np.exp(np.maximum(energy, -30, out=energy), out=energy)
        probability /= probability.sum(0)
        return probability

    @property
    def tissues(self) -> np.ndarray:
        """Fractions of GM, WM, CSF and the rest in each state, shape (states, 4)."""
        tissues = self.fractions[:, :DEEP].astype(np.float32)
        tissues[:, GM] += self.fractions[:, DEEP:].sum(1)
        return tissues

    def refitted(self, values: np.ndarray, posterior: np.ndarray, priors: np.ndarray) -> "TissueMixture":
        """One maximisation step. The mixed states follow the pure ones.

        CSF learns from the ventricles alone, since in the sulci it is hardly ever pure. The pallidum learns from its
        middle alone, or it would drift into the white matter that it resembles.
        """
        pure, shares = self.pure, posterior[self.pure]
        for index in (CSF, PALLIDUM):
            shares[self.fractions[pure, index] == 1] *= _surest(priors[index])
        mass, means, covariances = _moments(values, shares)
        alive = mass > 20
        means = np.where(alive[:, None], means, self.means[pure])
        covariances = np.where(alive[:, None, None], _floored(covariances), self.covariances[pure])
        members, weights = self.fractions[pure], self.weights.copy()
        weights[pure] = np.maximum(mass / (members @ (members.T @ mass)), 1e-3)
        return replace(self, weights=weights, means=means, covariances=covariances)._with_borders()
