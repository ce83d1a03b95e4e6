"""Tables and models, as the gate sees them: each says what undoing a finding does to its figures."""
