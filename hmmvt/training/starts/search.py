"""The search for the best maximum, and when it may end.

The best so far is tested by splitting and merging states, and changed while that improves it. If
the data then call for every state and for no more, the search ends. Otherwise there may be many
maxima, and it goes on among them for as long as it makes progress, within a budget.
"""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from hmmvt.estimation.parameters import Parameters
from hmmvt.training.loop import Run
from hmmvt.training.starts.cuts import cuts_for, varied_cuts
from hmmvt.training.starts.maxima import CHANCE_GAIN, SMALL_DATA, Maxima
from hmmvt.training.starts.split_merge import Merge, SplitMerge, Splits, States

# Starts before the first test. Small data and symbols have many maxima that no split leads out of.
_FIRST_STARTS, _FIRST_FOR_SYMBOLS, _FIRST_ON_SMALL_DATA = 2, 7, 8
_SHORT_RUN_ITERATIONS = 12  # for a run that the test is likely to overturn
_SPLIT_ITERATIONS = 6  # a clear difference shows by then; a faint one is given twice as many
# Starts without progress that end a search on small data: for each near-best maximum, and in all.
_PATIENCE, _MOST_PATIENCE = 12, 100
_MOST_COLLAPSES = (
    40  # if every start so far has collapsed, a few dozen more may still find a maximum
)
_BUDGET = 8000  # iterations, on small data: about a second


class Search:
    """Adds to `maxima`, by fresh starts and by the changes that `split_merge` makes.

    Attributes
    ----------
    needs_every_state : bool
        Whether merging any two states of the best maximum loses more than chance could give.
    wants_more_states : bool
        Whether splitting one would gain more than that.
    cut_short : bool
        Whether the budget ran out while better maxima were still being found.
    """

    def __init__(
        self, maxima: Maxima, split_merge: SplitMerge, cost: float, rng: np.random.Generator
    ) -> None:
        self.maxima, self._split_merge, self._rng = maxima, split_merge, rng
        self.needs_every_state = self.cut_short = self.wants_more_states = False
        self._size = max(maxima.problem.n_steps / SMALL_DATA, 1.0)
        self._budget, self._passes_at_progress = _BUDGET / cost / self._size**0.25, 0
        self._examined: dict[Run, tuple[States, list[Merge]]] = {}

    def run(self, fresh: Iterator[Parameters], n_init: int | None) -> None:
        """Search, with `fresh` starts. With `n_init`, exactly so many `objectives` are kept."""
        maxima = self.maxima
        if n_init is not None:
            for _ in range(n_init):
                maxima.train(self._next_start(fresh))
            self._budget += maxima.problem.n_passes
            tried = list(maxima.objectives)
            winner = tried.index(maxima.ranked()[0].history[-1])
            self.test_best()
            tried[winner] = maxima.ranked()[0].history[-1]
            maxima.objectives[:] = tried
            return
        first = next(fresh)
        if first.emission.symbol_columns and first.n_states > 2:
            # The way to the best maximum often leads over long plateaus, so none is given up.
            for start in chain([first], islice(fresh, _FIRST_FOR_SYMBOLS - 1)):
                maxima.train(start, to_beat=-np.inf)
        elif maxima.problem.n_steps < SMALL_DATA:
            for start in chain([first], islice(fresh, _FIRST_ON_SMALL_DATA - 1)):
                maxima.train(start)
        else:
            for start in chain([first], islice(fresh, _FIRST_STARTS - 1)):
                maxima.train(start, _SHORT_RUN_ITERATIONS)
        self.test_best()
        self._explore(fresh)

    def go_on_from(self, simpler: "Search", fresh: Iterator[Parameters]) -> None:
        """Search after a search with a `simpler` chain. `fresh` begins with that one's maxima.

        Its states have passed their test, which here costs many times as much. So the test is
        repeated only if two states look alike: the simpler chain may have used them to imitate
        the stays of one.
        """
        self.needs_every_state, self.cut_short = simpler.needs_every_state, simpler.cut_short
        self.wants_more_states = simpler.wants_more_states
        self._budget /= np.sqrt(self._size)
        for _ in range(_FIRST_ON_SMALL_DATA if self.maxima.problem.n_steps < SMALL_DATA else 1):
            self.maxima.train(next(fresh))
        if not self.needs_every_state:
            self._budget += self.maxima.problem.n_passes
            self.test_best()
        self._explore(fresh)

    def _explore(self, fresh: Iterator[Parameters]) -> None:
        maxima = self.maxima
        while maxima.since_progress < self._patience() and not self._spent():
            before = maxima.best
            if maxima.train(self._next_start(fresh)) and self._progressed(before):
                self.test_best()

    def _patience(self) -> float:
        """Give the number of starts without progress after which the search ends."""
        if not (near_best := self.maxima.near_best()):
            return _MOST_COLLAPSES / np.sqrt(self._size)
        parameters, alone = (
            near_best[0].step.parameters,
            self.needs_every_state and len(near_best) == 1,
        )
        symbolic = bool(parameters.emission.symbol_columns)
        if alone and not self.wants_more_states:
            return 0
        # The states of symbols can share out their order in many ways, which no split turns up.
        for_each_state = (5 if self.wants_more_states else 2) + 2 * symbolic
        on_small_data = min(_PATIENCE * len(near_best), _MOST_PATIENCE)
        return max(on_small_data / np.sqrt(self._size), for_each_state * parameters.n_states)

    def _progressed(self, before: float) -> bool:
        if progressed := self.maxima.best > before + 1:
            self._passes_at_progress = self.maxima.problem.n_passes
        return progressed

    def _spent(self, untested: bool = False) -> bool:
        n_passes = self.maxima.problem.n_passes
        spent = n_passes > self._budget
        self.cut_short |= spent and (untested or self._passes_at_progress > 0.75 * n_passes)
        return spent

    def test_best(self) -> None:
        """Split and merge the best maximum's states until no cut improves it."""
        parameters = self.maxima.best_parameters
        cuts = cuts_for(parameters.transitions.independent, self._split_merge.n_features)
        # What a needless state can gain by chance grows with the parameters that it brings.
        chance = CHANCE_GAIN + 2 * parameters.vector.size / parameters.n_states
        # A state of symbols can seem needed only for what it says of their order.
        fewest_tests, margin = (3, 2) if parameters.emission.symbol_columns else (2, 1)
        attempt = failures = 0
        self.wants_more_states = False
        while True:
            states, merges = self._examine(self.maxima.ranked()[0])
            self.needs_every_state = merges[0].loss > margin * chance
            n_tests = fewest_tests if self.needs_every_state else len(cuts)
            if failures >= n_tests or self._spent(untested=not failures):
                self.maxima.finish_best()
                return
            n_iterations = _SPLIT_ITERATIONS * (1 + (failures > 0 and not self.needs_every_state))
            splits = self._split_merge.splits(states, cuts[attempt % len(cuts)], n_iterations)
            if self._progressed(self._exchange(splits, merges, chance)):
                failures, self.wants_more_states = 0, False
            else:
                attempt, failures = attempt + 1, failures + 1
                self.wants_more_states |= bool(splits.gains.max() > 2 * chance)

    def _exchange(self, splits: Splits, merges: list[Merge], chance: float) -> float:
        """Train from the promising exchanges; give the objective that they had to beat."""
        maxima, before, gain = self.maxima, self.maxima.best, splits.gains.max()
        if gain - merges[0].loss > 4 * chance:
            starts = self._exchanges(splits, merges, 0.0)
            if any(maxima.train(start, _SHORT_RUN_ITERATIONS) for start in starts):
                return before
        maxima.finish_best()
        if maxima.best > before + chance:  # the estimates were those of another model
            self._examined.clear()
            return before
        # The loss of a merge is overstated, since the other states make up for it.
        before, slack = maxima.best, 4 * gain if gain > 2 * chance else chance / 2
        any(map(maxima.train, self._exchanges(splits, merges, slack)))
        return before

    def _examine(self, run: Run) -> tuple[States, list[Merge]]:
        """Give a maximum's states and cheapest merges. To be rid of a degenerate state is free."""
        if run not in self._examined:
            states = self._split_merge.states(run.step.parameters)
            merges, unwanted = self._split_merge.merges(states), run.step.collapsed | run.step.empty
            for state in np.flatnonzero(unwanted).tolist() if not unwanted.all() else ():
                fits = np.einsum("kn,n->k", states.log_densities, states.weights[state] > 0.5)
                merges.insert(
                    0, Merge(0.0, (int(np.where(unwanted, -np.inf, fits).argmax()), state))
                )
            if self._size > 1:  # each holds two arrays (K, n)
                self._examined.clear()
            self._examined[run] = states, merges
        return self._examined[run]

    def _exchanges(self, splits: Splits, merges: list[Merge], slack: float) -> Iterator[Parameters]:
        """Give starts that exchange merges for splits: all that promise a gain, then the best two.

        A merge may seem to lose `slack` more than the split gains.
        """
        K, gains = len(splits.gains), splits.gains
        options = sorted(
            (merge.loss - gains[state], state, merge.pair)
            for state in range(K)
            for merge in merges
            if state not in merge.pair or gains[state] > 2 * CHANCE_GAIN
        )
        together: list[tuple[int, tuple[int, int]]] = []
        for net, state, pair in options:
            used = {k for other, two in together for k in (other, *two)}
            if net < -CHANCE_GAIN and state not in pair and used.isdisjoint((state, *pair)):
                together.append((state, pair))
        plans = [together] * (len(together) > 1)
        plans += [[(state, pair)] for net, state, pair in options[:2] if net < slack]
        for plan in plans:
            states, pairs = zip(*plan, strict=True)
            yield self._split_merge.regrouped(
                splits.halves, self._split_merge.groups(K, states, pairs)
            )

    def _next_start(self, fresh: Iterator[Parameters]) -> Parameters:
        """Give a fresh start, or else a good maximum with a cheap merge and a random split."""
        rng, near_best, n_starts = self._rng, self.maxima.near_best(), len(self.maxima.objectives)
        K = near_best[0].step.parameters.n_states if near_best else 0
        # With many states, a fresh start has almost no chance of getting them all right.
        period = max(K // 3 if self.needs_every_state else K - 1, 2)
        if K < 3 or n_starts % period == 0 or n_starts * self._size < _FIRST_ON_SMALL_DATA:
            return next(fresh)

        def among_first(items: list) -> int:
            return min(int(rng.exponential(1.5 if self._size == 1 else 0.7)), len(items) - 1)

        states, merges = self._examine(near_best[among_first(near_best) if self._size == 1 else 0])
        pair = merges[among_first(merges)].pair
        split = int(rng.choice([k for k in range(K) if k not in pair or rng.random() < 0.3]))
        cuts = varied_cuts(states.parameters.transitions.independent)
        return self._split_merge.rearranged(states, cuts[rng.integers(len(cuts))], split, pair)
