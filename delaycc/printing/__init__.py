"""LaTeX, MathML, plain text and tables, in which a user's text stays text."""
