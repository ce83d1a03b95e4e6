"""Survey file readers, the run store and the review ledger."""
