"""Averaging to any order in a small drive, with every mode that is left out slaved."""
