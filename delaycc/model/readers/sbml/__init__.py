"""The reader of SBML. `reader.py` lists its stages."""
