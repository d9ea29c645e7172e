"""Events: conditions at which some states take new values."""

from __future__ import annotations

from dataclasses import dataclass

from delaycc.engine.arrays import Array
from delaycc.engine.function import Function


@dataclass(frozen=True, eq=False)
class Events:
    """The events of a field, with one entry for each in `texts` and in the arrays of flags.

    `function` takes the field's inputs. Its outputs are four blocks: the `truths` (1 or 0), the
    `delays` and the `priorities` of the events, and then the new `values`. Value j is for the state
    `targets[j]` in the event `owners[j]`. It has the switches of the field's own function, in the
    same order, and every switch of a condition is among them.

    An event that is not `ranked` has no priority, and its output there is 0. One that is
    `persistent` is executed even if its condition fails again while it waits. One that is
    `at_start` fires at the start if its condition holds there. With `late_values`, its values are
    computed when it is executed, and not when it is triggered. One that is not `delayed` has the
    delay 0 whatever the state.
    """

    function: Function
    targets: Array
    owners: Array
    ranked: Array
    persistent: Array
    at_start: Array
    late_values: Array
    delayed: Array
    texts: tuple[str, ...]

    @property
    def count(self) -> int:
        return len(self.texts)

    @property
    def truths(self) -> slice:
        return slice(0, self.count)

    @property
    def delays(self) -> slice:
        return slice(self.count, 2 * self.count)

    @property
    def priorities(self) -> slice:
        return slice(2 * self.count, 3 * self.count)

    @property
    def values(self) -> slice:
        return slice(3 * self.count, 3 * self.count + self.targets.size)
