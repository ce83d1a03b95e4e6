"""Diagnostic families: a fit goes in, a frozen result comes out."""
