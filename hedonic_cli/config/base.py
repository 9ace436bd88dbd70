"""What every section of the config shares."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator


class Section(BaseModel):
    """A group of settings. An unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        use_attribute_docstrings=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        populate_by_name=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _bare_key_means_defaults(cls, value: Any) -> Any:
        return {} if value is None else value


def _locate(path: str, info: ValidationInfo) -> str:
    """Relative to the config. One typed at the shell may instead be relative to the shell, if only that exists."""
    context, given = info.context or {}, Path(path.replace("\\", "/")).expanduser()
    if not context.get("folder"):
        return path
    beside = Path(context["folder"]) / given
    return str(
        given.absolute() if path in context.get("typed", ()) and given.exists() and not beside.exists() else beside
    )


def _as_list(value: Any) -> Any:
    return [] if value is None or value == {} else value if isinstance(value, list | tuple) else [value]


OneOrMore = BeforeValidator(_as_list)
AsText = BeforeValidator(lambda value: value if value is None or isinstance(value, dict | list) else str(value))
FilePath = Annotated[str, AsText, AfterValidator(_locate)]
Positive = Annotated[float, Field(gt=0)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Names = Annotated[list[str], OneOrMore]
