"""The config's JSON Schema."""

from typing import Any

from hedonic_cli.config.schema import Config


def json_schema() -> dict[str, Any]:
    """Pydantic's, widened by the short forms that the loader accepts."""

    def widen(node: Any) -> Any:
        if isinstance(node, list):
            return [widen(item) for item in node]
        if not isinstance(node, dict):
            return node
        node = {key: item if key == "default" else widen(item) for key, item in node.items()}
        kind = node.get("type")
        if kind == "string" and "enum" not in node and "const" not in node:  # a code or a year may be left unquoted
            return node | {"type": ["string", "number"]}
        if kind == "object":  # a key with nothing after it
            return node | {"type": ["object", "null"]}
        if kind == "array" and "items" in node:  # one item needs no brackets
            about = {key: node.pop(key) for key in ("title", "description", "default") if key in node}
            return about | {"anyOf": [node, node["items"]]}
        return node

    schema = widen(Config.model_json_schema(by_alias=True))
    schema["properties"]["features"] |= {"type": ["object", "array", "null"], "items": {"type": "string"}}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema | {"type": "object"}
