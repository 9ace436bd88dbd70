"""The YAML schema and its error messages."""

from hedonic_cli.config.load import load_config, override, validate
from hedonic_cli.config.schema import Config

__all__ = ["Config", "load_config", "override", "validate"]
