"""A file in partitions: the same samples, waves and targets as in memory, with their sums taken in passes."""
