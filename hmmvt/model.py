"""The HMM value: its parts, its names, and its copies."""

import os
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.clustered import cluster_arguments, joined_arguments
from hmmvt.data.predictor_reader import checked_terms
from hmmvt.data.predictors import ROLES
from hmmvt.data.schema import Schema, checked_schema
from hmmvt.data.sequences import offsets_of
from hmmvt.emissions.base import Emission
from hmmvt.emissions.regression import Regression
from hmmvt.inference import Inference
from hmmvt.parameters.documents import (
    FORMAT,
    described,
    described_label,
    described_terms,
    write_document,
)
from hmmvt.parameters.domains import SIMPLEX, as_parameter, frozen
from hmmvt.parameters.parametric import brief, cached
from hmmvt.passes.design import chain_and_covariates, predictors_for, widths_for, widths_of
from hmmvt.passes.simulating import decoded, draw_states, draw_values, warn_if_explosive
from hmmvt.runtime.arguments import RandomState, generator_for, whole_number
from hmmvt.transitions import Transitions
from hmmvt.transitions.choosing import initial_law, transitions_for
from hmmvt.transitions.initial import ClusterWeights, FreeLaw, InitialLaw, StationaryLaw


class HMM(Inference):
    """A hidden Markov model. It is checked once and never changes.

    Parameters
    ----------
    emission : Emission
        The distribution of the observations in each of K states.
    transmat : array_like or scipy.sparse matrix of shape (K, K), or Transitions
        Row i holds the probabilities of moving from state i. Zeros stay zero in training. A
        `Transitions` is a chain with parameters of its own.
    startprob : array_like of shape (K,), or "stationary"
        The law of each sequence's first state. "stationary" ties it to `transmat`.
    chain : {"iid", "markov"}, optional
        An i.i.d. chain, a mixture, keeps identical rows in training and costs O(K) a step. The
        default is "iid" if the rows are identical.
    columns : iterable, optional
        The features' names. They are then picked out of data frames by name.
    by : hashable, optional
        The column that names the sequences, in every data frame that has it.
    labels : hashable, optional
        The column of known states, in every data frame that has it. A fit with hidden and exact
        states remembers it, since nothing else shows which rows are in those.
    state_names : iterable of str, optional
        A name for each state, for summaries, tables and plots.
    covariates, regressors, offset, times, start_covariates : str or list of str, optional
        The columns of a data frame that hold them, or a formula, for calls that do not pass them.

    Attributes
    ----------
    startprob : ndarray of shape (K,)
        The law of the first state, also when it is the stationary one.
    stationary : bool
        Whether that law is tied to the chain.
    n_states : int

    Notes
    -----
    The methods that take data take `X`, a 1-D or 2-D array, a data frame or series, a list, a
    string of symbols or a list of arrays (one per sequence), and `lengths`, which cuts `X` into
    sequences. Outputs per step are concatenated. They also take these keywords:

    by : str
        A data frame's column whose values name the sequences. Outputs follow the frame's rows.
        The default is the model's own `by`.
    labels : array_like of shape (n,) or (n, K), or str
        Known states by number or name, with -1, None or NaN where unknown; or their column. A
        boolean array (n, K) marks the states that each row can be in.
    sequence_weights : array_like of shape (n_sequences,)
        Each sequence's weight in `score`. With `by`, a dict or a series holds them by name.
        A mixture also takes one for each row.
    dates : str or False
        A data frame's column of dates. By default they are those of its index, or of its only
        column of dates. They are checked for order, and used in plots and forecasts.
    covariates, regressors : array_like of shape (n, p), names of columns, or a formula
        What drives a `Logit` and what enters a `Regression`, with no column of ones. A model
        remembers the names and formulas that it was fitted with.
    offset : array_like of shape (n,), or str
        Adds to a regression's linear predictor.
    times : array_like of shape (n,), or str
        When each row was observed, for a `ContinuousTime` chain. Dates count in days.
    start_covariates : array_like of shape (n, p) or (n_sequences, p), names, or a formula
        What drives each sequence's cluster, or else its first state. Only its first row is read.
    log_space : bool
        Always sum in log space. By default that happens only where scaling would lose accuracy.
    n_jobs : int
        Threads; by default one for each available core. The result does not depend on it.
    client : distributed.Client
        Where to work on a Dask array or bag.

    Examples
    --------
    >>> from hmmvt.emissions import Gaussian
    >>> model = HMM(Gaussian([0.0, 4.0], [1.0, 1.0]), [[0.9, 0.1], [0.2, 0.8]])
    >>> model.decode([0.1, -0.3, 4.2, 3.8])[1]
    array([0, 0, 1, 1])
    """

    chain_inferred: bool  # whether identical rows were taken for a mixture without being asked

    def __init__(
        self,
        emission: Emission,
        transmat: Any,
        startprob: ArrayLike | InitialLaw = "stationary",
        chain: str | None = None,
        *,
        columns: Iterable[Hashable] | None = None,
        by: Hashable = None,
        labels: Hashable = None,
        state_names: Iterable[str] | None = None,
        covariates: Any = None,
        regressors: Any = None,
        offset: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> None:
        if not isinstance(emission, Emission):
            raise TypeError(
                f"emission must be a family with its parameters, such as Gaussian(means, covars), "
                f"not {emission!r}"
            )
        transitions = transitions_for(transmat, chain, emission.n_states)
        if clashes := transitions.domains.keys() & {*emission.domains, "startprob"}:
            raise ValueError(f"the chain's parameters {sorted(clashes)} need names of their own")
        sizes = emission.n_states, emission.n_features, transitions.independent
        schema = checked_schema(columns, by, state_names, *sizes)
        initial = initial_law(startprob, transitions)
        if not any(part.law.stationary for part in initial.cluster_parts(transitions)):
            schema = schema._replace(stationary=False)
        if not isinstance(labels, Hashable):
            raise ValueError("labels must be the name of a column here; pass others with the data")
        if transitions.exact or labels is not None:
            schema = schema._replace(exact=transitions.exact_kinds, labels=labels)
        given = {
            "covariates": covariates,
            "regressors": regressors,
            "offset": offset,
            "times": times,
            "start_covariates": start_covariates,
        }
        if any(names is not None for names in given.values()):
            widths = widths_for(emission, transitions, initial)
            schema = schema._replace(terms=checked_terms(given, widths))
        inferred = chain is None and transitions is not transmat and transitions.independent
        self._assemble(initial, transitions, emission, schema, inferred)

    def _assemble(
        self,
        initial: InitialLaw,
        transitions: Transitions,
        emission: Emission,
        schema: Schema,
        chain_inferred: bool = False,
    ) -> None:
        vars(self).update(
            initial=initial,
            transitions=transitions,
            emission=emission,
            schema=schema,
            chain_inferred=chain_inferred,
            n_states=emission.n_states,
            stationary=initial.stationary,
            conditional=transitions.varies
            or emission.needs is not None
            or initial.n_covariates > 0,
        )

    def with_parts(self, initial: InitialLaw, transitions: Transitions, emission: Emission) -> Self:
        # For trainers, whose parts are known to agree with each other and with these names.
        copy = object.__new__(type(self))
        copy._assemble(initial, transitions, emission, self.schema)
        return copy

    @classmethod
    def mixture(cls, emission: Emission, weights: ArrayLike) -> "HMM":
        """Make a mixture: an i.i.d. chain whose every row is `weights` (K,)."""
        row = as_parameter("weights", weights)
        if isinstance(emission, Emission) and row.shape != (emission.n_states,):
            raise ValueError(
                f"the emission has {emission.n_states} states, so weights must have shape "
                f"{(emission.n_states,)}, but it has shape {row.shape}"
            )
        row = SIMPLEX.checked("weights", row)
        return cls(emission, np.tile(row, (len(row), 1)), "stationary" if row.all() else row, "iid")

    @classmethod
    def clustered(cls, models: Sequence["HMM"], weights: ArrayLike) -> "HMM":
        """Make a mixture of HMMs: each sequence comes whole from one of the `models`.

        Parameters
        ----------
        models : sequence of C HMMs
            They share a family and their features, and may differ in their numbers of states.
            The new model's states run cluster after cluster.
        weights : array_like of shape (C,)
            Each cluster's probability.

        Examples
        --------
        >>> from hmmvt.emissions import Poisson
        >>> calm = HMM(Poisson([1.0]), [[1.0]])
        >>> busy = HMM(Poisson([2.0, 9.0]), [[0.9, 0.1], [0.2, 0.8]])
        >>> model = HMM.clustered([calm, busy], [0.5, 0.5])
        >>> model.cluster_probabilities([0, 1, 0, 3, 8, 11], lengths=[3, 3]).argmax(axis=1)
        array([0, 1])
        """
        listed = list(models) if isinstance(models, Iterable) else []
        if not listed or not all(isinstance(model, HMM) for model in listed):
            raise TypeError(f"models must be a list of HMMs, not {models!r}")
        membership = ClusterWeights(cluster_weights=weights)
        if (shape := membership.shares().shape) != (len(listed),):
            raise ValueError(f"weights must have shape ({len(listed)},), but has shape {shape}")
        return cls(**joined_arguments(listed, membership)) if len(listed) > 1 else listed[0]

    @cached
    def clusters(self) -> tuple["HMM", ...]:
        """The model of each cluster. One without clusters is its only cluster."""
        if self.initial.n_clusters == 1:
            return (self,)
        return tuple(HMM(**cluster_arguments(self, c)) for c in range(self.initial.n_clusters))

    @property
    def cluster_weights(self) -> np.ndarray:
        """Each cluster's probability, (C,). With start covariates, it is at their means."""
        return self.initial.cluster_shares()

    @property
    def columns(self) -> tuple[Hashable, ...] | None:
        """The features' names, if they are known."""
        return self.schema.columns

    @property
    def by(self) -> Hashable:
        """The column of a data frame that names the sequences, or None."""
        return self.schema.by

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The states' names, if they have any."""
        return self.schema.state_names

    @property
    def chain(self) -> str:
        """Either "iid" or "markov"."""
        return "iid" if self.transitions.independent else "markov"

    def replace(self, **changes: Any) -> "HMM":
        """Make a copy with some of the constructor's arguments or of the `parameters` changed."""
        if "startprob" in changes:
            changes["startprob"] = self.initial.with_startprob(changes["startprob"])
        new_matrix = "transmat" in changes and not isinstance(changes["transmat"], Transitions)
        arguments: dict[str, Any] = {
            "emission": self.emission,
            "transmat": self.transmat if self.chain_inferred else self.transitions,
            "startprob": self.initial.argument,
            "chain": self.chain if new_matrix and not self.chain_inferred else None,
            "columns": self.columns,
            "by": self.by,
            "labels": self.schema.labels,
            "state_names": self.state_names,
        }
        if self.conditional or not changes.keys().isdisjoint(ROLES):
            parts = (
                changes.get("emission", self.emission),
                changes.get("transmat", self.transitions),
                changes.get("startprob", self.initial),
            )
            widths, terms = widths_for(*parts), dict(self.schema.terms)
            arguments |= {role: terms.get(role) if widths[role] else None for role in widths}
        if new_matrix and "transmat" in self.transitions.domains and not self.transitions.built_in:
            changes["transmat"] = self.transitions.replace(transmat=changes["transmat"])
        elif "chain" in changes and changes["chain"] is None:
            arguments["transmat"] = self.transmat
        arguments.update({name: changes.pop(name) for name in arguments if name in changes})
        for part in "emission", "transmat", "startprob":
            pieces = getattr(arguments[part], "parameter_parts", ())
            names = changes.keys() & {*getattr(arguments[part], "domains", ()), *pieces}
            if values := {name: changes.pop(name) for name in names}:
                arguments[part] = arguments[part].replace(**values)
        if changes:
            raise ValueError(f"{sorted(changes)} are not among {list(arguments | self.parameters)}")
        return HMM(**arguments)

    def reorder(self, by: Any = None) -> "HMM":
        """Renumber the states.

        Parameters
        ----------
        by : str or array_like of shape (K,), optional
            An emission parameter, or "weights", whose first column is to ascend; or the old
            states, by number or name, in their new order.
            The default is the family's first parameter. The states of a cluster stay together.
        """
        order = by
        if by is None or isinstance(by, str):
            emission = self.emission.untied
            keys = {n: v for n, v in emission.parameters.items() if n not in emission.shared}
            if by not in (None, "weights", *keys):
                raise ValueError(f"states can be ordered by {[*keys, 'weights']}, not {by!r}")
            key = self.weights if by == "weights" else keys[by or next(iter(keys))]
            columns = key.reshape(self.n_states, -1).T[::-1]
            order = np.lexsort([*columns, self.transitions.cluster_of_state])
        names = self.state_names or ()
        order = np.asarray(order)
        if order.dtype.kind == "U" and order.ndim == 1 and set(order) <= set(names):
            order = np.array([names.index(name) for name in order])
        if order.dtype.kind not in "iu" or sorted(order.tolist()) != list(range(self.n_states)):
            raise ValueError(f"by must list each of the {self.n_states} states once, not {by!r}")
        transitions = self.transitions.take(order)
        return self.replace(
            emission=self.emission.take(order),
            transmat=transitions.transmat if self.chain_inferred else transitions,
            startprob=self.initial.take(order).argument,
            state_names=[names[state] for state in order] if names else None,
        )

    def transmat_at(self, covariates: Any) -> np.ndarray:
        """Give the transition matrix at each row of `covariates`, as (m, K, K).

        They are an array (m, p), or a data frame with the columns that the model was fitted with.
        """
        chain, rows = chain_and_covariates(self, covariates)
        return chain.matrix_at(rows)

    def stationary_at(self, covariates: Any) -> np.ndarray:
        """Give the stationary law, or a mixture's weights, at each row of `covariates`: (m, K)."""
        chain, rows = chain_and_covariates(self, covariates)
        return chain.stationary_at(rows)

    @property
    def covariate_names(self) -> list[str]:
        return self.names_of("covariates")

    def names_of(self, role: str) -> list[str]:
        terms = dict(self.schema.terms).get(role)
        plain = [f"x{j}" for j in range(widths_of(self)[role])]
        return ["intercept", *(terms.names if terms and terms.names else plain)]

    def term_names(self, family: Regression, features: list[int]) -> list[str]:
        terms = dict(self.schema.terms).get("regressors")
        names = [self.columns[j] for j in features] if self.columns else features
        return family.term_names(terms.names if terms and terms.names else None, names)

    def sample(
        self, n: Any, random_state: RandomState = None, **predictors: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Simulate one sequence of `n` steps, or one for each length in a list `n`.

        `covariates`, `regressors`, `offset` and `times` are arrays with a row for each step, or
        data frames with the model's columns. An autoregression sets out from its first state's
        level. An exact state shows from the first time after it was entered, with gaps in `X`.

        Returns
        -------
        X : ndarray of shape (steps, d)
        states : ndarray of shape (steps,)
        """
        offsets = offsets_of(n if np.ndim(n) else [whole_number("n", n)])
        rng = generator_for(random_state)
        given = predictors_for(self, offsets, predictors) if predictors or self.conditional else {}
        states = draw_states(self, offsets, given, rng)
        draws = draw_values(self.emission, states, offsets, given, rng)
        if self.conditional:
            warn_if_explosive(self.emission, states)
        return decoded(self, draws, states), states

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a JSON file, from which `hmmvt.load` restores it exactly."""
        write_document(self.document(), path)

    def document(self) -> dict[str, Any]:
        """Describe the model in the oldest version of the file format that can hold it."""
        chain, by = self.initial.document(self.transitions), described_label(self.by)
        labels = described_label(self.schema.labels)
        plain = "transmat" in chain and not self.conditional
        parts = self.initial, self.transitions, self.emission
        return {
            "format": FORMAT,
            "version": max(1 if plain else 2, *(part.format_version for part in parts)),
            "columns": described_label(self.columns),
            # A reader that ignores these gets the same parameters, so they need no new version.
            **({} if by is None else {"by": by}),
            **({} if labels is None else {"labels": labels}),
            **({} if self.state_names is None else {"state_names": list(self.state_names)}),
            **chain,
            **{role: described_terms(terms.described()) for role, terms in self.schema.terms},
            "emission": described(self.emission),
        }

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a model never changes: use .replace({name}=...)")

    def __getstate__(self) -> dict[str, object]:
        # These keys are the format of released pickles.
        names = "emission", "transitions", "startprob", "stationary", "n_states"
        state = {name: getattr(self, name) for name in names}
        if isinstance(self.initial.argument, InitialLaw):
            state["initial"] = self.initial
        return state | {"_schema": self.schema, "_inferred": self.chain_inferred}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple):  # the first release's slots
            old, chain = state[1], state[1]["_chain"]
            kind = None if chain.inferred else "iid" if chain.iid else "markov"
            start = "stationary" if chain.stationary else chain.startprob
            model = HMM(old["_emission"], chain.transmat, start, kind, columns=old["_columns"])
            state = model.__getstate__()
        initial: InitialLaw = StationaryLaw()
        if not state["stationary"]:  # unchecked, since scaling it again could change a digit
            initial = FreeLaw().with_values({"startprob": frozen(state["startprob"])})
        parts = state.get("initial", initial), state["transitions"], state["emission"]
        self._assemble(*parts, state["_schema"], state["_inferred"])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, HMM)
            and self.emission == other.emission
            and self.transitions == other.transitions
            and self.initial == other.initial
            and self.columns == other.columns
            # `by` only saves passing that keyword, so fits with it and with `lengths` are equal.
            and self.state_names == other.state_names
        )

    def __hash__(self) -> int:
        return hash((self.emission, self.chain))

    def __repr__(self) -> str:
        if len(self.clusters) > 1:
            law = self.initial.membership
            weights = repr(law) if self.initial.n_covariates else brief(self.cluster_weights)
            return f"HMM.clustered({list(self.clusters)}, weights={weights})"
        start = (
            brief(given) if isinstance(given := self.initial.argument, np.ndarray) else repr(given)
        )
        if not (self.transitions.built_in and "transmat" in self.transitions.domains):
            iid = ", chain='iid'" * (self.conditional and self.transitions.independent)
            return f"HMM({self.emission!r}, {self.transitions!r}, startprob={start}{iid})"
        if self.transitions.independent and self.stationary:
            return f"HMM.mixture({self.emission!r}, weights={brief(self.weights)})"
        return (
            f"HMM({self.emission!r}, transmat={brief(self.transmat)}, startprob={start}, "
            f"chain={self.chain!r})"
        )


def checked_model(model: object) -> HMM:
    """Refuse what is not a model; most often that is the result of a fit."""
    if not isinstance(model, HMM):
        raise TypeError(f"model must be an HMM (such as result.model), not {type(model).__name__}")
    return model
