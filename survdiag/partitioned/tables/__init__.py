"""Tables, in partitions."""
