"""Plots, the report, exported code and saved files."""
