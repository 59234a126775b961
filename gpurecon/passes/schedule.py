"""How many rounds are run, when they are screened, and how long their steps are."""

from gpurecon.solver import tuning

_ROUNDS_TO_JUDGE = 5  # while the momentum builds up, changes may grow
_MOST_SHORTENINGS = 3


class Schedule:
    """Only its end depends on the `stated` rounds, so a method that records them gives the same image."""

    def __init__(self, usual: int, stated: int | None, *, screens: bool) -> None:
        self.turn = 0
        self.planned = stated or usual
        self._usual = usual
        self._is_stated = bool(stated)
        first = min(self.planned, usual - usual // 3)
        self._screening_turns = [first] if screens else []
        self._changes: list[float] = []  # since the momentum began
        self._shortenings = 0

    def go_on(self) -> bool:
        if self.turn == self.planned:
            return False
        self.turn += 1
        return True

    @property
    def screens(self) -> bool:
        return self.turn in self._screening_turns

    @property
    def step(self) -> float:
        return tuning.SHORTER_STEP**self._shortenings

    @property
    def momentum_turns(self) -> int:
        return len(self._changes)

    @property
    def is_unsettled(self) -> bool:
        return self._shortenings > _MOST_SHORTENINGS

    def _plan_up_to(self, turn: int) -> None:
        if not self._is_stated:
            self.planned = max(self.planned, turn)

    def follow_outliers(self) -> None:
        """A strong outlier hides weak ones, so the image that is freed of it is screened again."""
        later = self.turn + max(1, self._usual // 6)
        if len(self._screening_turns) < tuning.SCREENINGS:
            self._screening_turns.append(later)
        self._plan_up_to(later)
        self._changes = []

    def record(self, change: float) -> None:
        """A round's RMS change, over its target's noise. Steps that are too long make that grow."""
        changes = self._changes
        changes.append(change)
        least = max(tuning.GROWING_CHANGE * min(changes), tuning.ROUND_SETTLED)
        if len(changes) >= _ROUNDS_TO_JUDGE and change > least:
            self._shortenings += 1
            self._changes = []
        if change > tuning.ROUND_SETTLED and self.turn < self._usual + tuning.FURTHER_ROUNDS:
            self._plan_up_to(self.turn + 1)
