"""Tests that share one real Prefect server on this machine. It lives as long as this package's tests."""
