"""`hedonic schema`."""

import json

import typer


def schema() -> None:
    """Print the config's JSON Schema, for an editor or a validator.

    Example: hedonic schema > hedonic.schema.json
    """
    from hedonic_cli.config.json_schema import json_schema

    typer.echo(json.dumps(json_schema(), indent=2))
