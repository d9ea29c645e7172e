"""The levels at which locked states are solved: averaged, reduced, and the full equation."""
