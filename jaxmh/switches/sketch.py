"""The graph of a user's own step, in which only the user's own comparisons are left.

jaxmh's steps and choices compare too, but their derivative rules allow for that. So each gives way
to the smooth stand-in that it has left in the program. A loop that a plain graph would not see into
is cut to its first turns, which show its comparisons as well as all would.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxmh._support.marks import mark_p
from jaxmh.switches.graph import LONGEST_UNROLLED, Graph, Node, operations_within

_TURNS = 2


class Sketch(Graph):
    """A graph with stand-ins. Each weight is a node named `"weight"`, made from what it scores."""

    def _apply(self, eqn: JaxprEqn, values: list[Any]) -> list[Any]:
        name, operands = eqn.primitive.name, list(map(self._node_of, values))
        mark = eqn.params["mark"] if eqn.primitive is mark_p else None
        if mark == "stand-in":
            return [operands[1]]
        if mark == "weight":
            like = operands[0]
            ones = lambda *_: [jnp.ones(like.shape, like.dtype)]  # noqa: E731
            return [self._add("weight", operands[1:], like, compute=ones)]
        if name == "while":
            return self._first_turns(eqn, operands)
        if name == "scan" and eqn.params["length"] > _TURNS:
            has_step = any(each.params.get("mark") == "weight" for each in operations_within(eqn))
            if has_step or eqn.params["length"] > LONGEST_UNROLLED:
                return self._unrolled(eqn, operands, _TURNS)
        return super()._apply(eqn, values)

    def _first_turns(self, eqn: JaxprEqn, operands: list[Node]) -> list[Node]:
        n_test, n_body = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        of_test, of_body = operands[:n_test], operands[n_test : n_test + n_body]
        carry = operands[n_test + n_body :]
        for _ in range(_TURNS):
            (goes_on,) = self._call(eqn.params["cond_jaxpr"], [*of_test, *carry])
            changed = self._call(eqn.params["body_jaxpr"], [*of_body, *carry])
            pairs = zip(changed, carry, strict=True)
            carry = [self._traced(_where_leading, goes_on, *pair)[0] for pair in pairs]
        return carry


def _where_leading(flags: Any, if_true: Any, if_false: Any) -> Any:
    """A loop under `vmap` has a flag for each entry of its first axes."""
    flags = jax.lax.broadcast_in_dim(flags, if_true.shape, range(flags.ndim))
    return jax.lax.select(flags, if_true, if_false)
