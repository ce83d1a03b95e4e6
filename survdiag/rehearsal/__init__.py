"""What a gate can see in one survey: the errors to plant, and the search for the smallest that is stopped."""
