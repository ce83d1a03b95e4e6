"""What runs leave behind: their folders, their summaries and the review ledger."""
