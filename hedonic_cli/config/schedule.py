"""Settings of the `schedule` model."""

from typing import Annotated, Literal

from pydantic import Field

from hedonic_cli.config.base import Section


class Schedule(Section):
    """A schedule of rates, for `appraise.model: schedule`."""

    location: Literal["auto", "parcel", "regions"] = "auto"
    """A factor for each parcel, or one for each finest region. `auto` is the first if there are coordinates."""
    two_way: Annotated[int, Field(ge=0, le=10)] = 4
    """The most two-way tables, such as size by type. Each must earn its place."""
