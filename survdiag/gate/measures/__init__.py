"""The statistics that evidence rests on. They work on arrays and columns, and know nothing of severity."""
