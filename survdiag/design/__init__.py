"""Sample designs and their variance estimators."""
