"""From a formula and a frame to one immutable fit."""
