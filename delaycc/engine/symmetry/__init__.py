"""Continuous symmetries: finding them, their action, and the waves that they allow."""
