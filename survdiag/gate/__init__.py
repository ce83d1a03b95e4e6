"""The verdict: what moves the estimates, why, and what to check first."""
