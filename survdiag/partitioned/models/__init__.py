"""Models, in partitions."""
