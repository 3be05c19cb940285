"""The barrier's weight: Mehrotra's choice while that makes progress, and else a steady descent."""

from __future__ import annotations

from collections import deque

# Mehrotra's weight is kept while the error beats the worst of this many before it.
_MEMORY = 4
_LEAST_FRACTION = 1e-3  # of the mean complementarity
# A steady weight falls once the error is within this many times it (Wächter and Biegler).
_SOLVED_WITHIN, _FALL = 10.0, 0.2
# Any faster, and a long arc of active constraints has to be moved one stage at a time.
_CAUTIOUS_FALL = 0.1
_LARGEST = 10.0


class BarrierParameter:
    """All figures are in units of the objective's height."""

    def __init__(self, smallest: float, cautious: bool) -> None:
        self.value, self._smallest = 0.1, smallest
        self.adaptive, self._cautious = not cautious, cautious
        self._errors: deque[float] = deque(maxlen=_MEMORY)

    def review(self, residual: float, complementarity: float) -> None:
        """Choose the mode. `residual` is the larger of the primal and the dual error."""
        if self._cautious:
            if max(residual, complementarity - self.value) <= _SOLVED_WITHIN * self.value:
                self.value = max(_CAUTIOUS_FALL * self.value, self._smallest)
            return
        error = max(residual, complementarity)
        progressing = len(self._errors) < _MEMORY or error < 0.9999 * max(self._errors)
        if self.adaptive and not progressing:
            self.adaptive, self.value = (
                False,
                min(max(0.8 * complementarity, self._smallest), _LARGEST),
            )
        elif (
            not self.adaptive
            and max(residual, abs(complementarity - self.value)) <= _SOLVED_WITHIN * self.value
        ):
            self.adaptive = progressing
            self.value = max(min(_FALL * self.value, self.value**1.5), self._smallest)
        if self.adaptive:
            self._errors.append(error)

    def adapt(self, complementarity: float, predicted: float, violation: float) -> None:
        """Mehrotra's rule, kept from collapsing while the constraints are far from met."""
        fraction = min(max((max(predicted, 0.0) / complementarity) ** 3, _LEAST_FRACTION), 1.0)
        floor = max(self._smallest, min(_LEAST_FRACTION * violation, self.value))
        self.value = min(max(fraction * complementarity, floor), _LARGEST)
