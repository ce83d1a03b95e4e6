"""Totals, means, proportions, ratios and quantiles by cell, on the same designs as the models."""
