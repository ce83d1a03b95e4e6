"""The language of formulas and domains, and its values on a frame."""
