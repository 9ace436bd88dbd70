"""The schedule: a base value, times factors from tables that an office can publish and load."""

from hedonic_cli.models.schedule.model import Schedule

__all__ = ["Schedule"]
