"""What `verify` compares, and how."""
