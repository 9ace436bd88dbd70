"""How an office wants its pages and workbooks worded."""

from typing import Annotated, Literal

from pydantic import Field

from hedonic_cli.config.base import AsText, Section

Text = Annotated[str, AsText]


class Office(Section):
    """The office's own words, for pages and workbooks. None of them changes a value."""

    name: str | None = None
    """The office's name, which heads each page."""
    currency: Annotated[str, Field(max_length=12)] | None = None
    """What goes before an amount, such as `$`. For another place, mark the amount with `{}`, as in `"{} €"`."""
    distance: Literal["metres", "meters", "feet"] = "metres"
    """The unit in which a page gives distances."""
    words: dict[str, dict[Text, Text]] = Field(default_factory=dict)
    """For a feature or a level of regions, the words for its codes, such as `use: {sfr: detached house}`."""
    appeal: str | None = None
    """How to appeal, which ends each page. An empty line starts a new paragraph."""
