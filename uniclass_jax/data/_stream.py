"""One learner on one task, fed any number of rows at a time through `Online`."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from uniclass_jax import learners
from uniclass_jax.core import Tree, acts_as, enforce
from uniclass_jax.costs import Constants
from uniclass_jax.data._advance import advance, advance_at_once
from uniclass_jax.data._task import Batch, Memory, Task
from uniclass_jax.data._tasks import Classify
from uniclass_jax.engine import FATAL, Fault, Online, describe
from uniclass_jax.engine import State as Progress
from uniclass_jax.learners import (
    Learner,
    UniclassAuto,
    UniclassDescent,
    UniclassPA,
    UniclassPredictive,
    after_updates,
)
from uniclass_jax.lowering import fits_one_function


@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    """How a learner has done so far. `loss` and `regret` are in the units of the scaled costs."""

    learner: str
    eta: float | None
    rounds: int
    dim: int
    loss: float
    regret: float
    measure: str
    """What the scores are: "rmse", "accuracy" or "wealth"."""
    score: float | None
    """`None` until there is a second row, since nothing precedes the first."""
    baseline: str
    baseline_score: float | None
    unconverged: int
    looks_ahead: bool
    """Whether the learner took its settings from the whole stream, later rows included."""
    problems: tuple[str, ...]
    log_loss: float | None
    """The mean of `-log` of the probability given to each label, if the learner gives any."""


class State(NamedTuple):
    """Everything that the rows so far have left. Feeding returns a new one."""

    seen: int
    memory: Memory
    account: Memory
    naive_account: Memory
    online: Progress
    play: np.ndarray
    """The next round's play."""


class Rounds(NamedTuple):
    """What happened, one round a row."""

    predictions: np.ndarray
    naive: np.ndarray
    actual: np.ndarray
    regret: np.ndarray
    terms: np.ndarray
    naive_terms: np.ndarray
    probabilities: np.ndarray
    """Of the two labels. It has no columns unless the stream `gives_probabilities`."""


class NotFinite(ValueError):
    """A round gave NaN or infinity. `row` counts within the rows that were fed."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__(message)
        self.row = row


class Stream:
    """Call its methods under `float64`.

    Args:
        capacity: the most rounds that are fed at once. All feeds share one compiled program.
        horizon, constants: what the learner is told of the rounds to come, if anything.
    """

    def __init__(
        self,
        task: Task,
        name: str,
        learner: Learner,
        capacity: int,
        horizon: int | None = None,
        constants: Constants | None = None,
    ) -> None:
        self.task, self.name, self.learner, self._capacity = task, name, learner, capacity
        self._reader = task.reader() if type(learner) is UniclassPredictive else None
        self.gives_probabilities = isinstance(task, Classify) and self._reader is not None
        player = self._reader or learner
        # These never read the horizon, which would give each length of table its own program.
        endless = acts_as(learner, UniclassPredictive | UniclassAuto | UniclassDescent | UniclassPA)
        horizon = None if endless else horizon
        self._online = Online(player, task.domain, rounds=horizon, constants=constants)
        self._at_once: bool | None = None if self._reader else False

    def start(self) -> State:
        """Return the state before any row."""
        task, online = self.task, self._online
        owner = (
            f"{self.name} does not fit the {task.name} task as it is (in Python, learners.get "
            "takes its settings)"
        )
        enforce(lambda: after_updates(self.learner, 0).requirements(online.problem), owner)
        progress = online.init(jax.random.key(0))
        if faults := int(progress.fault) & FATAL:
            raise ValueError(f"{self.name}: {' '.join(describe(faults))}")
        account = task.account() | ({"log_loss": np.zeros(())} if self.gives_probabilities else {})
        return State(0, task.memory(), account, task.account(), progress, self.play(progress))

    def rehearse(self, state: State) -> None:
        """Raise what tracing a round would raise, without playing one."""
        row = np.ones((1, self.task.columns))
        _, batch = self.task.prepare(state.memory, 1, row, np.ones(1))
        advance.eval_shape(self._online, self.task.cost, state.online, self._inputs(batch), 1)

    def play(self, progress: Progress) -> np.ndarray:
        """Return the play that follows `progress`."""
        return np.asarray(self._online.play(progress))

    def predict(self, state: State, values: np.ndarray) -> Any:
        """Return the prediction for one row, of which only features are read."""
        if self.task.lead_in:
            return self.task.weights(state.memory, state.play)
        return self.task.predict(self._view(state, values), state.play[None])[0]

    def probabilities(self, state: State, values: np.ndarray) -> np.ndarray:
        """Return the two labels' probabilities for one row."""
        return self._probabilities(self._view(state, values), state.play[None])[0]

    def leaders(self, state: State) -> list[tuple[str, float]]:
        """Return the experts of a learner that reads the rows, with the heaviest first."""
        found = self._reader.leaders(state.online.learner) if self._reader else []
        return sorted(found, key=lambda pair: -pair[1])

    # An overflow shows below as a number that is not finite, and is reported with its row.
    @np.errstate(all="ignore")
    def feed(
        self, state: State, values: np.ndarray, outcome: np.ndarray | None
    ) -> tuple[State, Rounds | None]:
        """Predict and then learn each row in turn. The rounds are `None` if there were none."""
        task, seen = self.task, state.seen + len(values)
        memory, batch = task.prepare(state.memory, state.seen, values, outcome)
        if not (count := len(batch.actual)):
            return state._replace(seen=seen, memory=memory), None
        progress, fault, *kept = self._advance(state.online, self._inputs(batch), count)
        following, regret = (np.asarray(array)[:count] for array in kept)
        plays = np.vstack([state.play, following[:-1]])
        predictions = task.predict(batch.view, plays)
        account, terms = self._score(state.account, state.seen, predictions, batch)
        naive_account, naive = self._score(state.naive_account, state.seen, batch.naive, batch)
        probabilities = self._probabilities(batch.view, plays)
        if self.gives_probabilities:
            given = np.where(batch.actual > 0, *probabilities.T)[state.seen == 0 :]
            account["log_loss"] = state.account["log_loss"] - np.log(given).sum()

        # A row is also to blame for the play that it leads to.
        sound = np.isfinite(np.column_stack([regret, terms, naive, following])).all(axis=1)
        faults = int(fault) & FATAL
        if faults & ~Fault.NOT_FINITE.value:
            raise ValueError(f"{self.name}: {' '.join(describe(faults))}")
        if faults or not sound.all():
            row = len(values) - len(sound) + int(np.argmin(sound))
            raise NotFinite(
                f"{self.name} reached a number that is NaN or infinite here. "
                "Check the row's values, or try a smaller step size.",
                row,
            )
        rounds = Rounds(predictions, batch.naive, batch.actual, regret, terms, naive, probabilities)
        return State(seen, memory, account, naive_account, progress, following[-1].copy()), rounds

    def __getstate__(self) -> dict[str, Any]:
        # Another machine must find out for itself what its compiler can do.
        return vars(self) | {"_at_once": None if self._reader else False}

    def _advance(self, *rest: Tree) -> Tree:
        operands = self._online, self.task.cost, *rest
        if self._at_once is None:
            self._at_once = fits_one_function(advance.trace(*operands).jaxpr)
        return (advance_at_once if self._at_once else advance)(*operands)

    def _inputs(self, batch: Batch) -> Tree:
        def padded(array: np.ndarray) -> np.ndarray:
            spare = np.zeros((self._capacity - len(array), *array.shape[1:]), array.dtype)
            return np.concatenate([array, spare]) if len(spare) else array

        return jax.tree.map(padded, (batch.params, batch.rows if self._reader else None))

    def _view(self, state: State, values: np.ndarray) -> Tree:
        return self.task.prepare(state.memory, state.seen, values[None], np.ones(1))[1].view

    def _probabilities(self, view: Tree, plays: np.ndarray) -> np.ndarray:
        if isinstance(self.task, Classify) and self.gives_probabilities:
            return self.task.probabilities(view, plays)
        return np.empty((len(plays), 0))

    def _score(
        self, account: Memory, seen: int, predictions: np.ndarray, batch: Batch
    ) -> tuple[Memory, np.ndarray]:
        rest, terms = self.task.score(account, predictions, batch)
        if seen + self.task.lead_in == 0:
            # Nothing precedes the first row, so its error would measure only the columns' offsets.
            terms[0] = 0
        return {**rest, "total": account["total"] + terms.sum(axis=0)}, terms

    def summary(self, state: State) -> Summary:
        """Return the totals."""
        result, task = _result(self._online, state.online), self.task
        score, baseline_score = (
            float(task.value(account["total"], state.seen - 1)) if state.seen > 1 else None
            for account in (state.account, state.naive_account)
        )
        problems = result.problems()
        if math.inf in (score, baseline_score):
            problems.append(f"The {task.measure} is too large for a float. Check the input.")
        scored = self.gives_probabilities and state.seen > 1
        eta = getattr(self.learner, "eta", None)
        return Summary(
            learner=self.name,
            eta=None if eta is None or callable(eta) else float(eta),
            rounds=int(state.online.t),
            dim=task.dim,
            loss=float(result.loss),
            regret=float(result.regret),
            measure=task.measure,
            score=score,
            baseline=task.baseline,
            baseline_score=baseline_score,
            unconverged=int(result.unconverged),
            looks_ahead=bool(self.learner.needs_constants),
            problems=tuple(problems),
            log_loss=float(state.account["log_loss"] / (state.seen - 1)) if scored else None,
        )


def choose_learner(learner: str | Learner | None, eta: float | None) -> tuple[str, Learner]:
    """Return the learner that a user asked for, with its name."""
    if isinstance(learner, Learner):
        if eta is not None:
            raise ValueError("Give eta to the learner itself, or name the learner by a string.")
        kind = type(learner)
        named = (name for name in learners.names() if type(learners.get(name)) is kind)
        return next(named, kind.__name__), learner
    if learner is None:
        learner = "uniclass-predictive" if eta is None else "uniclass-ogd"
    if not isinstance(learner, str):
        raise TypeError(
            f"learner must be a name from learners.names() or a Learner, not {learner!r}."
        )
    if eta is not None and not hasattr(learners.get(learner), "eta"):
        raise ValueError(
            f"{learner} has no step size eta. Leave eta out, or choose a learner that has one, "
            "such as uniclass-ogd."
        )
    return learner, learners.get(learner, **({} if eta is None else {"eta": eta}))


_result = jax.jit(Online.result)
