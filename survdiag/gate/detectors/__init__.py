"""The detectors. Each says what is odd, how surprising it is and how to undo it, and knows nothing of severity."""
