"""Evidence, gathered over several periods, that the whole market has shifted further than a filter allows for.

A shift of δ in the level at period τ leaves U_τ δ in the error of the state, where U_τ starts as the level's unit
vector and is then carried and shrunk as any error is. In the symbols of `likelihood`, each period's sales add

    s′M U / σ²  to δ's score,    U′G M U / σ²  to its information

(Willsky and Jones 1976). The errors are the filter's own, so the score has mean zero however skewed the prices are.
With a normal prior on δ, and a small chance of a shift in each period, every recent τ then has its posterior odds.
"""

from dataclasses import dataclass, replace

import numpy as np

from hedonic_cli.engines.index.likelihood import StateSpace

SHIFT_SD = 0.12  # in logs
YEARS_BETWEEN_SHIFTS = 10
REMEMBERED_YEARS = 0.5
FEWEST_REMEMBERED = 3  # periods
WEEKS = 52  # in a year
MOST_Z = 3  # that one week adds to the evidence
FEWEST_WEEKS = 1.5  # with sales: one alone never makes the level jump
JUMP_ODDS = 5
IGNORED_CHANCE = 0.2  # a smaller chance of a shift widens no interval


@dataclass(frozen=True)
class Shifts:
    """The K periods in which a shift may have begun, oldest first."""

    remaining: np.ndarray  # (d, K) U
    score: np.ndarray  # (K,)
    limited_score: np.ndarray  # (K,) the same, with each period's part limited
    information: np.ndarray  # (K,)
    periods: np.ndarray  # (K,) how many have had sales

    @classmethod
    def none(cls, states: int) -> "Shifts":
        """With nothing remembered."""
        empty = np.zeros(0)
        return cls(remaining=np.zeros((states, 0)), score=empty, limited_score=empty, information=empty, periods=empty)

    def next_period(self, model: StateSpace, per_year: float) -> "Shifts":
        """Carried one period on, with the new period added and the oldest forgotten."""
        kept = slice(1 - max(FEWEST_REMEMBERED, round(REMEMBERED_YEARS * per_year)), None)
        of_level = np.eye(len(self.remaining), 1)
        return Shifts(
            remaining=np.hstack([model.advance(self.remaining[:, kept].copy()), of_level]),
            score=np.append(self.score[kept], 0),
            limited_score=np.append(self.limited_score[kept], 0),
            information=np.append(self.information[kept], 0),
            periods=np.append(self.periods[kept], 0),
        )

    def observed(
        self, *, gram: np.ndarray, score: np.ndarray, shrinkage: np.ndarray, noise: float, per_year: float
    ) -> "Shifts":
        """After a period's sales, given their G, s and M."""
        after = shrinkage @ self.remaining
        more_score = score @ after / noise
        more_information = np.maximum((self.remaining * (gram @ after)).sum(axis=0) / noise, 0)
        limit = MOST_Z * np.sqrt(more_information * max(1, WEEKS / per_year))
        return replace(
            self,
            remaining=after,
            score=self.score + more_score,
            limited_score=self.limited_score + np.clip(more_score, -limit, limit),
            information=self.information + more_information,
            periods=self.periods + 1,
        )

    def odds(self, per_year: float) -> np.ndarray:
        """(K,) of a shift in each period, against none at all."""
        variance = self._variance
        log_factor = np.log(variance / SHIFT_SD**2) / 2 + self.limited_score**2 * variance / 2
        return np.exp(np.minimum(log_factor, 100)) / (YEARS_BETWEEN_SHIFTS * per_year)

    def chances(self, per_year: float) -> np.ndarray:
        """(K,) that the shift began in each period, given that there was one."""
        odds = self.odds(per_year)
        return odds / odds.sum()

    def is_clear(self, per_year: float) -> bool:
        """Whether the level should jump."""
        weeks = self.periods * WEEKS / per_year
        return bool(self.odds(per_year)[weeks >= FEWEST_WEEKS].sum() > JUMP_ODDS)

    def correction(self, per_year: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean (d,) and variance (d, d) of the state's error, given that there was a shift."""
        chances = self.chances(per_year)
        size = self.score * self._variance
        mean = self.remaining @ (chances * size)
        second_moment = (self.remaining * chances * (size**2 + self._variance)) @ self.remaining.T
        return mean, second_moment - np.outer(mean, mean)

    def doubt(self, house: np.ndarray, per_year: float) -> float:
        """What a suspected shift adds to the mean squared error of a house's log price."""
        odds = self.odds(per_year).sum()
        chance = (odds / (1 + odds) - IGNORED_CHANCE) / (1 - IGNORED_CHANCE)
        if chance <= 0:
            return 0.0
        mean, variance = self.correction(per_year)
        return float(chance * ((house @ mean) ** 2 + house @ variance @ house))

    @property
    def _variance(self) -> np.ndarray:
        return 1 / (self.information + 1 / SHIFT_SD**2)
