"""The wave that is gated, in partitions."""
