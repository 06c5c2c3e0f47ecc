"""The lines that bench/run prints, each a ratio and perhaps a target."""

from dataclasses import dataclass

from race import Standing


@dataclass(frozen=True)
class Row:
    """One comparison: our figure, and its ratio to the figure that the part compares with."""

    case: str
    entrant: str
    value: float
    unit: str
    ratio: float
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        figures = f"{self.case:38}{self.entrant:16}{self.value:9.1f} {self.unit:7}x{self.ratio:.2f}"
        if self.at_least is not None:
            return f"{figures}  {verdict(self.ratio >= self.at_least)} {self.at_least:.2f} or more"
        if self.at_most is not None:
            return f"{figures}  {verdict(self.ratio <= self.at_most)} {self.at_most:.2f} or less"
        return figures


def verdict(met: bool) -> str:
    return "meets" if met else "MISSES"


def rate(case: str, entrant: str, standing: Standing, at_least: float | None = None) -> Row:
    return Row(case, entrant, standing.mb_s, "MB/s", standing.mb_s_ratio, at_least=at_least)


def cost(case: str, entrant: str, standing: Standing, at_most: float | None = None) -> Row:
    return Row(case, entrant, standing.cpu_us, "us CPU", standing.cpu_us_ratio, at_most=at_most)
