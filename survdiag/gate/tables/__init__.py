"""The gate on a table of estimates: the same checks and policy, with impacts measured in its cells."""
