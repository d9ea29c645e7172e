"""The reader of XPPAUT's .ode files."""
