"""Continuation, and the problems whose branches it follows."""
