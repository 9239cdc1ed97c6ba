"""When the blocks of a multiscale method grow, and when its rounds end.

Small gains only show that blocks of this size can do no more. What larger ones would gain is about
what the last doubling did. That is nothing for most clouds, but two samples of one distribution
have a tiny optimum, with errors at every scale.
"""

from dataclasses import dataclass

from raykern.transport.exact_plan import suits_simplex
from raykern.transport.normalising import Clouds
from raykern.tuning.options import WIDE

USUAL_BLOCK, LARGEST_BLOCK = 2048, 16_384  # a block's time grows as its square
# Beyond this a block's costs are not kept, and for wide points they are dear to compute again.
LARGEST_WIDE_BLOCK = 4096
# Shares of the cost. A round that gains less than the first calls for larger blocks; one that
# gains less than the second may be the last, if the blocks' last doubling gained under the third.
SLOW_GAIN, SMALL_GAIN, SMALL_DOUBLING = 1e-2, 3e-4, 1.5e-3
# The clouds have a variance of one. Costs below this are not worth their share of rounds, unless
# they are all the cost there is.
LEAST_COST = 1e-3


@dataclass
class Stopping:
    clouds: Clouds
    size: int  # of the next round's blocks
    is_rough: bool = False  # for a matching that must be smooth, and need not be the cheapest
    converged: bool = False
    _has_doubled: bool = False
    _gained: float = 0.0  # since the last doubling

    def ends(self, gain: float, cost: float) -> bool:
        """After a round of compact blocks, which lowered the normalised cost by `gain`."""
        whole = max(cost + self.clouds.offset / (self.clouds.unit or 1), 1e-15)
        scale = max(cost, LEAST_COST if self.is_rough else min(LEAST_COST, whole))
        self._gained += gain
        is_small = gain <= (SLOW_GAIN if self.is_rough else SMALL_GAIN) * scale
        still_pays = not self.is_rough and self._gained > SMALL_DOUBLING * whole
        self.converged = is_small and self._has_doubled and not still_pays
        if not self.converged and gain <= SLOW_GAIN * scale:
            limit = self._largest if still_pays else USUAL_BLOCK
            if self.size >= limit:
                return is_small
            # The last doubling waits, or it would be judged by what smaller blocks could gain.
            if is_small or self.size < USUAL_BLOCK or 2 * self.size < limit:
                self.size, self._has_doubled, self._gained = 2 * self.size, True, 0.0
        return self.converged

    @property
    def _largest(self) -> int:
        """Where few blocks are left, their rounds would take longer than one of all the points."""
        (n, d), kernel = self.clouds.X.shape, self.clouds.kernel
        if d >= WIDE:
            return LARGEST_WIDE_BLOCK
        usual = LARGEST_BLOCK * (4 if suits_simplex(kernel, LARGEST_BLOCK, d) else 1)
        return usual if n > 2 * usual else 4 * usual
