"""The forward search for groups of units that mask each other."""
