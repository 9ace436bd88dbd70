"""What an office does to the model's roll: its own values, rounding, and desk review."""
