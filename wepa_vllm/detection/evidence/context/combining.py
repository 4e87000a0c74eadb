"""One e-value from the evidence of several texts that read no noise value twice.

All of them have one composition and one regime, so that each does not pay for these anew. Each is
marked with the same chance w, and gives the factor 1 - w + w E. A text by itself has w = 1.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from wepa_kernels.layout import F64, I64
from wepa_vllm.detection.evidence.context.compositions import Mix
from wepa_vllm.detection.evidence.context.prior import regime_shares

# Each value of w, with its share of the prior. They were set by judgement, and affect power alone.
_SOME_MARKED = {1.0: 0.5, 0.5: 0.2, 0.15: 0.15, 0.03: 0.08, 0.005: 0.04, 0.0005: 0.03}


@dataclass(frozen=True)
class Combination:
    shares: F64  # [values of w, compositions, REGIMES] of the prior
    marked: F64  # the values of w

    def log_factors(self, log_es: F64) -> F64:
        """One text's factors: [..., compositions, REGIMES] -> [..., values of w, the same two]"""
        if len(self.marked) == 1:
            return log_es[..., None, :, :]
        marked = self.marked[:, None, None]
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log1p(-marked), np.log(marked) + log_es[..., None, :, :])

    def log_e(self, log_products: F64) -> F64:
        """[...] from the sum of the texts' `log_factors`."""
        flat = log_products.reshape(*log_products.shape[:-3], -1)
        top = flat.max(axis=-1)
        return top + np.log(np.exp(flat - top[..., None]) @ self.shares.ravel())

    def draw(self, count: int, rng: np.random.Generator) -> tuple[F64, I64, I64]:
        """So many draws from the prior: their w, their compositions and their regimes."""
        picks = rng.choice(self.shares.size, count, p=self.shares.ravel() / self.shares.sum())
        marked, compositions, regimes = np.unravel_index(picks, self.shares.shape)
        return self.marked[marked], compositions, regimes


@cache
def combination(mix: Mix, *, with_model: bool, all_marked: bool) -> Combination:
    marked = {1.0: 1.0} if all_marked else _SOME_MARKED
    of_marked = np.array(list(marked.values()))[:, None, None]
    shares = of_marked * mix.shares[:, None] * regime_shares(with_model)
    return Combination(shares, np.array(list(marked)))
