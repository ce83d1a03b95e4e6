"""Edit rules: which records break them, and which fields are likeliest to be wrong."""
