"""Volterra integrals, which run from the start to the present.

The integral z(t) = ∫ k(s) g(t − s) ds over 0 < s < t obeys z' = k(0) g(t) + ∫ k'(s) g(t − s) ds,
with z(0) = 0. If a few profiles span the kernel k and all its derivatives, as for sums of
sⁿ exp(−a s) cos(w s), their integrals are states. That is exact, and leaves no t in the model.
"""

from collections.abc import Callable

import sympy as sp

from delaycc.model.readers.expansion import Extents
from delaycc.model.symbols import t

# A kernel with more profiles or more terms than these stays an integral.
_MOST_PROFILES = 12
_MOST_TERMS = 60
_SMOOTH = (sp.exp, sp.sin, sp.cos, sp.sinh, sp.cosh)

Combination = dict[sp.Expr, sp.Expr]


class Integrals:
    """Makes integrals over `lag`, and keeps the `equations` of the states that they add."""

    def __init__(self, fresh: Callable[[str], str]) -> None:
        self.lag = sp.Symbol(fresh("s"))
        self.equations: dict[str, sp.Expr] = {}
        self._fresh = fresh
        self._states: dict[tuple[sp.Expr, sp.Expr], sp.Expr] = {}

    def __call__(self, integrand: sp.Expr) -> sp.Expr:
        """The integral of an expression in t and the lag, over the lags from 0 to t."""
        if integrand == 0:
            return sp.S.Zero
        kernel, past = integrand.as_independent(t, as_Add=False)
        source = past.xreplace({t: t + self.lag})
        slopes = None if source.has(self.lag) else self._closure(kernel)
        if slopes is None:
            return sp.Integral(integrand, (self.lag, 0, t))
        new = [profile for profile in slopes if (profile, source) not in self._states]
        for profile in new:
            name = self._fresh(f"int{len(self._states) + 1}")
            self._states[profile, source] = sp.Function(name)(t)
        for profile in new:
            rate = profile.subs(self.lag, 0) * source + self._sum(slopes[profile], source)
            self.equations[self._states[profile, source].name] = rate
        return self._sum(self._split(kernel), source)

    def _sum(self, weights: Combination, source: sp.Expr) -> sp.Expr:
        return sp.Add(*(weight * self._states[key, source] for key, weight in weights.items()))

    def _split(self, kernel: sp.Expr) -> Combination:
        """The weight of each profile in a kernel."""
        weights: Combination = {}
        for term in sp.Add.make_args(sp.expand_mul(kernel, deep=False)):
            weight, profile = term.as_independent(self.lag, as_Add=False)
            if weight != 0:
                weights[profile] = weights.get(profile, 0) + weight
        return weights

    def _closure(self, kernel: sp.Expr) -> dict[sp.Expr, Combination] | None:
        """The derivative of each profile in terms of them all, or None if there is no end."""
        if Extents()(kernel).size > _MOST_TERMS:
            return None
        for part in kernel.atoms(sp.Function, sp.Pow, sp.Max, sp.Min):
            is_monomial = part.is_Pow and part.exp.is_Integer and part.exp > 0
            if part.has(self.lag) and not (is_monomial or isinstance(part, _SMOOTH)):
                return None
        slopes: dict[sp.Expr, Combination] = {}
        pending = list(self._split(kernel))
        while pending:
            profile = pending.pop(0)
            if profile not in slopes:
                if len(slopes) == _MOST_PROFILES:
                    return None
                slopes[profile] = self._split(profile.diff(self.lag))
                pending += slopes[profile]
        return slopes
