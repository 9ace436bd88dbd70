"""The value of land, from vacant sales and from what the homes' model knows of each place."""
