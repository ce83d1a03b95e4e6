"""A sample design, in partitions."""
