"""The library's tables, which stand above both the readers and the partitions."""
