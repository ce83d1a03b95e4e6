"""Deployment definitions and example specs."""
