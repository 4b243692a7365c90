"""Counterfactual regret minimisation, vectorised by the levels of the tree and compiled by JAX."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.by_hand.loops import iterate

_MOST_READS = 1.5e8  # (payoffs + sequences) × iterations, which keeps a call under about 2 s


def _reduce(reduction, values, groups, count):
    return reduction(values, groups, count, mode="promise_in_bounds")


_sums = functools.partial(_reduce, jax.ops.segment_sum)


class _Tree:
    """One player's sequences, renumbered so that each depth is a slice."""

    def __init__(self, infosets):
        parents, owners, depths = np.zeros((3, 1 + infosets[:, 2].sum()), np.int32)
        for number, (parent, first, count) in enumerate(infosets, 1):
            span = slice(first, first + count)
            parents[span], owners[span], depths[span] = parent, number, depths[parent] + 1
        order = np.argsort(depths, kind="stable")
        self.places = np.argsort(order).astype(np.int32)
        self.owners, self.count = owners[order], len(infosets) + 1
        ends = np.r_[0, np.bincount(depths).cumsum()].tolist()
        self.levels = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.parents = [  # of each level but the root's, counted within the level above
            self.places[parents[order[level]]] - above.start
            for above, level in itertools.pairwise(self.levels)
        ]

    def _totals(self, values):
        return _sums(values, self.owners, self.count)[self.owners]

    def behaviour(self, weights):
        weights = jnp.maximum(weights, 1e-300)
        return weights / self._totals(weights)

    def plan(self, behaviour):
        parts = [jnp.ones(1)]
        for level, parents in zip(self.levels[1:], self.parents, strict=True):
            parts.append(parts[-1][parents] * behaviour[level])
        return jnp.concatenate(parts)

    def _to_go(self, costs, shares):
        """Each sequence's cost with all that follows it, in the shares `shares(level, costs)`."""
        parts = [costs[level] for level in self.levels]
        for depth in range(len(parts) - 1, 0, -1):
            passed = shares(self.levels[depth], parts[depth]) * parts[depth]
            parts[depth - 1] += _sums(passed, self.parents[depth - 1], parts[depth - 1].size)
        return jnp.concatenate(parts)

    def regrets(self, behaviour, costs):
        costs = self._to_go(costs, lambda level, _: behaviour[level])
        return self._totals(behaviour * costs) - costs

    def least_cost(self, costs):
        def greedy(level, costs):
            owners = self.owners[level]
            best = 1.0 * (costs == _reduce(jax.ops.segment_min, costs, owners, self.count)[owners])
            return best / _sums(best, owners, self.count)[owners]

        return self._to_go(costs, greedy)[0]


def cfr_plus(game):
    """Tammelin's CFR+ (2014), with alternating updates and linear averaging.

    The predictive form, after Farina, Kroer and Sandholm (2021), counts the latest regrets twice
    and averages quadratically. Either returns its last plans if they beat the average.
    """
    trees, entries = tuple(map(_Tree, game.infosets)), game.payoffs.tocoo()
    places = [tree.places[index] for tree, index in zip(trees, entries.coords, strict=True)]
    limit = int(_MOST_READS / (entries.nnz + sum(entries.shape)))

    @jax.jit
    def call(payoffs, predictive):
        def costs(i, other_plan):
            return _sums(
                (-1) ** i * payoffs * other_plan[places[1 - i]], places[i], entries.shape[i]
            )

        def step(t, players):
            players = list(players)
            for i, tree in enumerate(trees):
                regrets, behaviour, _, total = players[i]
                latest = tree.regrets(behaviour, costs(i, players[1 - i][2]))
                regrets = jnp.maximum(regrets + latest, 0)
                behaviour = tree.behaviour(regrets + predictive * latest)
                plan = tree.plan(behaviour)
                players[i] = regrets, behaviour, plan, total + t ** (1 + predictive) * plan
            return players

        def judged(plans):
            return -sum(trees[i].least_cost(costs(i, plans[1 - i])) for i in (0, 1)), plans

        def judge(players):
            _, _, plans, totals = zip(*players, strict=True)
            mean, last = judged(tuple(total / total[0] for total in totals)), judged(plans)
            return jax.tree.map(functools.partial(jnp.where, last[0] < mean[0]), last, mean)

        def start(tree):
            zeros = jnp.zeros(tree.places.size)
            return zeros, tree.behaviour(zeros), tree.plan(tree.behaviour(zeros)), zeros

        plans = iterate(step, list(map(start, trees)), judge, limit, stride=50)
        return tuple(plan[tree.places] for plan, tree in zip(plans, trees, strict=True))

    forms = {"CFR+": 0.0, "predictive CFR+": 1.0}
    payoffs = jnp.asarray(entries.data)
    return {name: [functools.partial(call, payoffs, form)] for name, form in forms.items()}
