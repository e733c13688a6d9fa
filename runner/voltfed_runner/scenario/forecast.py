"""The scenario's ``[forecast]`` table."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from voltfed_runner.scenario.base import Section
from voltfed_runner.scenario.profiles import Profile, SeriesFile


def _form(value: Any) -> str:
    return "table" if isinstance(value, dict | Section) else "word"


def _word(value: object) -> object:
    return "true" if value is True else value.lower() if isinstance(value, str) else value


Method = Annotated[
    Literal["true", "noisy", "persistence", "signal"], BeforeValidator(_word), Tag("word")
]
PowerForecast = Annotated[Method | Annotated[Profile, Tag("table")], Discriminator(_form)]
PriceForecast = Annotated[Method | Annotated[SeriesFile, Tag("table")], Discriminator(_form)]


class Forecast(Section):
    """What a plan expects of the load steps after the present one, which is always measured."""

    load: PowerForecast = "true"
    """What will happen; that with an error; the same as a day ago; what another federate sends;
    or a table that names a file, with the keys of a profile."""
    sun: PowerForecast = "true"
    """The power that PV has available, in the same ways."""
    price: PriceForecast = "true"
    """The energy price, in the same ways."""
    error: float | None = Field(default=None, ge=0, le=2, strict=True)
    """The standard deviation of each "noisy" forecast, as a share of the true value."""
    seed: int = Field(default=0, ge=0, strict=True)
    """For those errors."""
    fallback: Literal["persistence", "error"] = "persistence"
    """What stands in where a signal has not come or is too short, or a file lacks an element."""

    @model_validator(mode="after")
    def _error_is_for_noise(self) -> Self:
        is_noisy = "noisy" in (self.load, self.sun, self.price)
        if is_noisy and self.error is None:
            raise ValueError('a "noisy" forecast needs its error, such as error = 0.2')
        if self.error and not is_noisy:
            raise ValueError('error has no effect unless load, sun or price is "noisy"')
        return self
