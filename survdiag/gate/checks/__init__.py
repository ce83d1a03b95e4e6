"""The checks. Each measures and weighs evidence, and none decides. `registry` lists them."""
