"""A model as a Python file that a person can read and carry on from."""
