"""What any model's values gain on the way to a roll."""
