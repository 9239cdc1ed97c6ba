"""Rows from a sampler's decoder, and the spread that its interpolation loses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from raykern.columns.layout import Layout
from raykern.data.repeats import distinct_rows
from raykern.multiscale.hosted import HostedModel
from raykern.parallel.chunks import row_slices
from raykern.sampling.conditioning import Conditioning
from raykern.sampling.latents import normal_latents, uniforms
from raykern.sampling.quantiles import quantile_knots, through_knots
from raykern.transport.smoothing import MOST_AXES

QUANTILE_DRAWS = 1 << 14  # about 64 for each knot
GAIN_ROWS, CENTER_DRAWS, MOST_GAIN = 512, 16, 5.0


@dataclass(frozen=True)
class Decoder:
    """It takes the given inputs beside a latent, and gives values in the sense of `Layout`."""

    model: HostedModel
    latent_dim: int
    layout: Layout | None
    gains: np.ndarray | None = None  # on each number's distance from its conditional mean
    knots: tuple[np.ndarray, ...] = ()  # about the levels' means, if there are levels; then plain
    conditioning: Conditioning | None = None

    def decoded(self, given: np.ndarray, latents: np.ndarray) -> np.ndarray:
        """Between two levels there is no third, so levels are the nearest training row's."""
        values, layout = self._interpolated(given, latents), self.layout
        if layout is not None and layout.effects:
            whole, inputs = slice(layout.n_smooth, None), self._inputs(given, latents)
            values[:, whole] = self.model.ensemble.nearest_targets(inputs)[:, whole]
            values += layout.level_effects(values)
        return values

    def _inputs(self, given: np.ndarray, latents: np.ndarray) -> np.ndarray:
        return np.hstack([self.conditioning.inputs(given) if self.conditioning else given, latents])

    def _interpolated(self, given: np.ndarray, latents: np.ndarray) -> np.ndarray:
        values = self.model.predict(self._inputs(given, latents))
        return self.conditioning.values(given, values, latents) if self.conditioning else values

    def draw(
        self, given: np.ndarray, rng: np.random.Generator, independent: bool = False
    ) -> np.ndarray:
        """A new row for each given one."""
        values = self.decoded(given, ndtri(uniforms(len(given), self.latent_dim, rng, independent)))
        if self.gains is not None:
            away = self._numbers(values, True) - self._centers(given)
            values[:, : len(self.gains)] += (self.gains - 1) * away
        for step, knots in enumerate(self.knots):
            self._stretch(values, knots, about_levels=step + 1 < len(self.knots))
        return values

    def calibrated(
        self, given: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> "Decoder":
        """The decoder whose draws are spread as these training rows are."""
        decoder, count = self, self._numbers(values[:1], False).shape[1]
        if count and (given.shape[1] or count > MOST_AXES):
            rows = rng.permutation(len(values))[np.arange(GAIN_ROWS) % len(values)]
            centers = self._centers(given[rows])
            real, drawn = (
                np.linalg.norm(self._numbers(table, True) - centers, axis=0)
                for table in (values[rows], self.draw(given[rows], rng))
            )
            decoder = replace(self, gains=np.clip(real / (drawn + 1e-300), 1, MOST_GAIN))
        if 0 < count <= MOST_AXES:
            rows = rng.permutation(len(values))[np.arange(QUANTILE_DRAWS) % len(values)]
            sample = decoder.draw(given[rows], rng)
            for about_levels in [True, False] if self.layout else [False]:
                knots = quantile_knots(*(self._numbers(a, about_levels) for a in (sample, values)))
                self._stretch(sample, knots, about_levels)
                decoder = replace(decoder, knots=(*decoder.knots, knots))
        return decoder

    def _centers(self, given: np.ndarray) -> np.ndarray:
        """The numbers' means about their levels, for each given row."""
        first, slots = distinct_rows(np.column_stack([given, np.zeros(len(given))]))
        latents = normal_latents(CENTER_DRAWS // 2, self.latent_dim, np.random.default_rng(0))
        latents, means = np.vstack([latents, -latents]), []
        for part in row_slices(len(first), 8 * CENTER_DRAWS * self.model.model.n_targets):
            repeated = np.repeat(given[first[part]], CENTER_DRAWS, axis=0)
            values = self._interpolated(
                repeated, np.resize(latents, (len(repeated), self.latent_dim))
            )
            means.append(values.reshape(-1, CENTER_DRAWS, values.shape[1]).mean(axis=1))
        return np.concatenate(means)[slots, : self.layout and self.layout.n_smooth]

    def _numbers(self, values: np.ndarray, about_levels: bool) -> np.ndarray:
        """The values that may be interpolated, as they are or less their levels' means."""
        if self.layout is None:
            return values
        values = values - about_levels * self.layout.level_effects(values)
        return values[:, : self.layout.n_smooth]

    def _stretch(self, values: np.ndarray, knots: np.ndarray, about_levels: bool) -> None:
        source = self._numbers(values, about_levels)
        values[:, : source.shape[1]] += through_knots(source, knots) - source
