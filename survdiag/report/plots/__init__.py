"""Plots are described once, as plain data. The report writes them as SVG, and `figures` hands them to matplotlib.

Loading matplotlib and laying out its figures would take longer than all the rest of a small run.
"""
