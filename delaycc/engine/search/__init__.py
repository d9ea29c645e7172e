"""From a history to the limit cycle that attracts it, or to the reason why there is none."""
