"""Edit rules, in partitions."""
