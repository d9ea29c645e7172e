"""From expressions to native functions."""
