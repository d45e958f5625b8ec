"""The record of what a fit was asked for."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Setup:
    """This is what was asked for, with the defaults filled in and each prior as its text."""

    prior: str
    model_prior: str
    noise_prior: str | None
    always: list[str]
    heredity: bool
    max_size: int | None
    standardize: bool
    method: str
    method_options: dict[str, Any]
    method_details: str
    max_time: float | None = None
