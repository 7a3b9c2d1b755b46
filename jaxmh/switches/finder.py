"""The switches of a traced function, and at which of them each of its results may jump."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxmh._support.jaxprs import all_equations, bare
from jaxmh._support.marks import mark_p
from jaxmh.switches import formulas
from jaxmh.switches.facts import Facts, Kind, Switch, joined
from jaxmh.switches.graph import CALLBACKS, Graph, Node, operations_within
from jaxmh.switches.proofs import Proofs, exponent_of

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_EQUALITIES = {"eq", "ne", "eq_to"}
_ROUNDINGS = {"floor": formulas.whole, "ceil": formulas.whole, "round": formulas.half}
_SIGNS = {"sign", "bitcast_convert_type"}
_EXTREMES = {"reduce_max": 1, "argmax": 1, "reduce_min": -1, "argmin": -1}
_ORDERS = {"sort": "dimension", "top_k": "axis", "cummax": "axis", "cummin": "axis"}
_CLIPS = {"max", "min"}
_SATURATING = {"atan", "erf", "logistic", "tanh"}  # Each turns a pole into a jump.
_FINITE_AT_INFINITY = {"exp", "expm1", "div", "rsqrt", "clamp", *_CLIPS, "reduce_max", "reduce_min"}
# For each function that is NaN somewhere: the edge of its domain, and a point within it.
_DOMAINS = {
    **dict.fromkeys(("sqrt", "rsqrt", "log", "pow"), (formulas.zero, 1)),
    **dict.fromkeys(("asin", "acos", "atanh", "erf_inv"), (formulas.plus_or_minus_one, 0)),
    "log1p": (formulas.minus_one, 0),
}
_STEPS = {*_COMPARISONS, *_ROUNDINGS, *_SIGNS, *_EXTREMES, *_ORDERS, *CALLBACKS, "rem", "atan2"}


class Finder:
    """The switches of `function(**examples)` in the arguments that `coordinates` names.

    An example that is an array with known entries lends its sign to the proofs.

    Attributes:
        graph: The function, written out. Its `results` are what the methods take.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        coordinates: Iterable[str] = ("x",),
        kind: type[Graph] = Graph,
        **examples: Any,
    ) -> None:
        self._coordinates = frozenset(coordinates)
        self.graph = kind(function, self._coordinates, examples)
        self._proofs, self._switches = Proofs(), dict[Any, Switch]()
        self._facts: dict[Node, Facts] = {}
        for node in self.graph.nodes:
            self._facts[node] = self._facts_of(node)

    def facts(self, results: Any) -> Facts:
        """Those of a part of `graph.results`, taken together."""
        return joined(self._facts[node] for node in jax.tree.leaves(results))

    def sure_jumps(self, results: Any, with_masks: bool = False) -> frozenset[Switch]:
        """The edges of layers, and the steps of any result that is constant between its steps."""
        return frozenset(
            switch
            for facts in map(self.facts, jax.tree.leaves(results))
            for switch in facts.jumps | (facts.masks if with_masks else frozenset())
            if switch.kind == "step"
            and (switch.declared == "layers" or not facts.smooth_in & self._coordinates)
        )

    def values(self, results: Any, arguments: Mapping[str, Any]) -> Any:
        """Evaluate a part of `graph.results`."""
        found = self.graph.evaluate(jax.tree.leaves(results), arguments)
        return jax.tree.map(lambda node: jnp.asarray(found[node]), results)

    def sides(self, switches: list[Switch], arguments: Mapping[str, Any]) -> list[formulas.Side]:
        """Evaluate these switches. They stay finite beyond an edge, and so do their slopes."""
        found = self._finite_values([node for s in switches for node in s.operands], arguments)
        return [s.formula(*(jnp.asarray(found[n]) for n in s.operands)) for s in switches]  # pyright: ignore

    def clearances(self, switches: list[Switch], arguments: Mapping[str, Any]) -> list[list[Any]]:
        """For each switch, the `Clearance` of each shape that it depends on."""
        shapes = sorted({s for each in switches for s in each.facts.shapes}, key=lambda s: s.number)
        found = self._finite_values([n for shape in shapes for n in shape.operands[1:]], arguments)
        of_shape = {s: _mark_of(s)(*(found[node] for node in s.operands[1:])) for s in shapes}
        return [[of_shape[s] for s in shapes if s in each.facts.shapes] for each in switches]

    def _finite_values(self, nodes: list[Node], arguments: Mapping[str, Any]) -> dict[Node, Any]:
        def adjusted(node: Node, operands: list[Any]) -> list[Any]:
            if not self._has_edge(node):
                return operands
            (edge, inside), first = _DOMAINS[node.name], jnp.asarray(operands[0])
            return [jnp.where(edge(first).g > 0, first, inside), *operands[1:]]

        return self.graph.evaluate(nodes, arguments, adjusted)

    def _varies(self, node: Node) -> bool:
        return bool(self._facts[node].smooth_in & self._coordinates)

    def _has_edge(self, node: Node) -> bool:
        """Whether this is a root, a logarithm or the like, whose argument may reach its edge."""
        if node.name not in _DOMAINS or not self._varies(base := node.operands[0]):
            return False
        if node.name == "pow":
            low, high = self._proofs.range_of(node.operands[1])
            if low == high and float(low).is_integer():
                return False
        least = {formulas.zero: 0, formulas.minus_one: -1}.get(_DOMAINS[node.name][0])
        is_real = not jnp.issubdtype(base.dtype, jnp.complexfloating)
        return is_real and (least is None or self._proofs.range_of(base).low <= least)

    def _switch(self, kind: Kind, formula: Any, *operands: Node) -> list[Switch]:
        """The switch of these operands, or none if they do not vary with the coordinates."""
        if not any(map(self._varies, operands)):
            return []
        if formula is formulas.equal:
            ranges = list(map(self._proofs.range_of, operands))
            if any(each.is_never_finite for each in ranges):
                return []
            if any(each.is_zero for each in ranges):
                formula, operands = formulas.zero, (operands[ranges[0].is_zero],)
        only_touches = formula is formulas.zero and self._proofs.range_of(operands[0]).low >= 0
        if only_touches and kind not in ("pole", "ramp"):
            kind = "kink"
        key = formula, kind, frozenset(operands) if formula is formulas.equal else operands
        if key not in self._switches:
            facts = joined(self._facts[operand] for operand in operands)
            self._switches[key] = Switch(formula, operands, kind, len(self._switches), facts)
        return [self._switches[key]]

    def _facts_of(self, node: Node) -> Facts:
        name, operands = node.name, node.operands
        if name == "argument":
            return Facts(node.arguments | {node} if node.is_float else frozenset())
        facts = joined(self._facts[operand] for operand in operands)
        if not node.arguments & self._coordinates:
            is_flat = not node.is_float or name in {*_ROUNDINGS, *_SIGNS, "stop_gradient"}
            return Facts() if is_flat else facts
        if name == mark_p.name:
            return self._as_marked(node)
        if self._is_opaque(node):
            facts = facts.adding(jumps=(hidden := self._switch("opaque", None, *operands)))
            for switch in hidden:
                switch.may_hide_layers = not _only_tests_its_end(node)
        elif (steps := self._steps_of(node)) is not None:
            return Facts(jumps=facts.switches | frozenset(steps))
        elif name in ("select_n", "mul"):
            facts = self._as_selected(node, facts)
        else:
            facts = self._with_other_switches(node, facts)
        return facts if node.is_float else facts._replace(smooth_in=frozenset(), shapes=frozenset())

    def _steps_of(self, node: Node) -> list[Switch] | None:
        """The switches of an operation whose result is constant between them; None for others."""
        name, operands = node.name, node.operands
        if not operands[0].is_float:
            return None
        if name in _COMPARISONS:
            return self._switch("step", formulas.equal, *operands)
        if name in _SIGNS:
            return self._switch("step", formulas.zero, *operands)
        if name in _ROUNDINGS:
            return self._switch("step", _ROUNDINGS[name], *operands)
        if name == "convert_element_type" and not node.is_float:
            return [] if node.dtype == bool else self._switch("step", formulas.whole, *operands)
        if name in _EQUALITIES and operands[0] is not operands[1]:
            # Two numbers are equal over a whole region only up to a kink, as `max(x, 0)` and 0 are.
            return None if any(self._proofs.range_of(a).is_never_finite for a in operands) else []
        if (name in _EXTREMES or name in _ORDERS) and not node.is_float:
            return self._switch("step", _ranking(node), operands[0])
        return None

    def _with_other_switches(self, node: Node, facts: Facts) -> Facts:
        name, operands = node.name, node.operands
        if name in _EQUALITIES or name == "is_finite":  # A test for NaN or for an infinity.
            return Facts(jumps=facts.jumps | facts.masks)
        if name in _SATURATING | _FINITE_AT_INFINITY:  # The rim of a mask may be a jump again.
            facts = facts.adding(
                jumps=(s for s in facts.masks if s.kind == "step" and not s.declared)
            )
        if name in _SATURATING:
            poles = (s for s in facts.kinks if s.kind == "pole")
            return facts.adding(jumps=poles, ramps=self._switch("ramp", formulas.zero, *operands))
        if name == "rem":
            return facts.adding(jumps=self._switch("step", formulas.multiple, *operands))
        if name == "atan2":
            return facts.adding(jumps=self._switch("step", formulas.zero, operands[0]))
        if name == "abs":
            is_complex = jnp.issubdtype(operands[0].dtype, jnp.complexfloating)
            formula = formulas.modulus if is_complex else formulas.zero
            return facts.adding(kinks=self._switch("kink", formula, *operands))
        if name in _CLIPS or name == "clamp":
            return facts.adding(**self._kinks_of_clip(node))
        if name in _EXTREMES or name in _ORDERS:
            new = self._switch("kink", _ranking(node), operands[0])
            return facts.adding(**{"jumps" if node.result else "kinks": new})
        if name in ("sqrt", "rsqrt") and (parts := self._rounded_modulus(operands[0])):
            facts = facts.adding(ramps=self._switch("ramp", formulas.over_root, *parts))
        if self._has_edge(node):
            new = self._switch("edge", _DOMAINS[name][0], operands[0])
            facts = facts.adding(**{"masks" if new[0].kind == "edge" else "kinks": new})
        if (divisor := _divisor_of(node)) is not None:
            # A quotient may jump where its divisor vanishes or nearly does, as `x / abs(x)` does.
            kinks = self._facts[divisor].kinks | (facts.kinks if name == "rsqrt" else frozenset())
            facts = facts.adding(jumps=(s for s in kinks if s.kind != "pole"))
            if self._proofs.range_of(divisor).low <= 0:
                facts = facts.adding(kinks=self._switch("pole", formulas.zero, divisor))
        return facts

    def _rounded_modulus(self, node: Node) -> tuple[Node, Node] | None:
        """u and c, if the node is `u^2 + c`. Over its root, u is a sigmoid."""
        for square, rest in (node.operands, node.operands[::-1]) if node.name == "add" else ():
            is_square = square.name in ("square", "mul") and len(set(square.operands)) == 1
            is_square |= square.name == "integer_pow" and exponent_of(square) == 2
            if is_square and not self._varies(rest):
                return square.operands[0], rest
        return None

    def _kinks_of_clip(self, node: Node) -> dict[str, list[Switch]]:
        """A ramp between two plateaus may be so steep that it is a jump."""
        first, second, *rest = node.operands
        pairs = [(first, second), *((second, each) for each in rest)]
        inner = [each.operands for each in node.operands if each.name in _CLIPS - {node.name}]
        new = [s for pair in pairs + inner for s in self._switch("kink", formulas.equal, *pair)]
        return {"jumps" if rest or inner else "kinks": new}

    def _as_selected(self, node: Node, facts: Facts) -> Facts:
        """A selection is continuous if all its cases meet, and a mask if one is never finite."""
        is_product = node.name == "mul"
        orders = [node.operands, node.operands[::-1]] if is_product else [node.operands]
        for chooser, *cases in orders:
            test = _without_conversions(chooser)
            others = joined(self._facts[case] for case in cases)
            if self._cases_meet(test, cases):
                tested = joined(self._facts[operand] for operand in test.operands)
                return facts._replace(jumps=others.jumps | tested.jumps).adding(kinks=facts.jumps)
            ranges = [self._proofs.range_of(case) for case in cases]
            if not is_product and len(cases) == 2 and any(r.is_never_finite for r in ranges):
                return facts._replace(jumps=others.jumps).adding(masks=self._facts[chooser].jumps)
        return facts

    def _cases_meet(self, test: Node, cases: list[Node]) -> bool:
        if test.name not in {*_COMPARISONS, "sign"}:
            return False
        if len(cases) == 2 and set(cases) == set(test.operands):  # The larger or smaller of two.
            return True
        roots = [each for each in test.operands if not self._proofs.range_of(each).is_zero]
        return len(roots) == 1 and all(self._proofs.vanishes_with(c, roots[0]) for c in cases)

    def _as_marked(self, node: Node) -> Facts:
        """Those of a marked value, with what the mark says of the switches that made it."""
        mark, (value, *sources) = _mark_of(node), [self._facts[each] for each in node.operands]
        given = sources[0] if callable(mark) else joined(sources)
        own = value.switches - given.switches
        given = given._replace(smooth_in=value.smooth_in)
        if callable(mark):
            return given._replace(shapes=given.shapes | {node}) if node.is_float else given
        if mark == "spline":
            return given
        if mark == "level":
            return given.adding(jumps=self._switch("opaque", None, node.operands[1]))
        for switch in own:
            switch.declared = mark
        if mark == "layers":
            return value
        return given.adding(kinks=own, masks=own if mark == "table with gaps" else ())

    def _is_opaque(self, node: Node) -> bool:
        """Whether it is a callback, or a loop with steps in it that was not unrolled."""
        if node.name in CALLBACKS:
            return True
        if node.eqn is None or node.name == "custom_linear_solve":
            return False
        return any(map(_may_step, operations_within(node.eqn)))


def _only_tests_its_end(node: Node) -> bool:
    """Whether it is a `while_loop` with no steps in its body, as an iteration to a tolerance is."""
    body = node.eqn and node.eqn.params.get("body_jaxpr")
    return body is not None and not any(map(_may_step, all_equations(bare(body))))


def _may_step(eqn: Any) -> bool:
    name, kind = eqn.primitive.name, eqn.invars[0].aval.dtype if eqn.invars else bool
    if not jnp.issubdtype(kind, jnp.floating):
        return False
    if name == "convert_element_type":
        return not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.inexact)
    return name in _STEPS - {"reduce_max", "reduce_min"}


def _mark_of(node: Node) -> Any:
    assert node.eqn is not None
    return node.eqn.params["mark"]


def _ranking(node: Node) -> Any:
    settings: Any = node.eqn and node.eqn.params
    if node.name in _EXTREMES:
        return formulas.Extreme(tuple(settings["axes"]), _EXTREMES[node.name])
    return formulas.Order(settings.get(_ORDERS[node.name], -1))


def _divisor_of(node: Node) -> Node | None:
    is_inverse = node.name == "integer_pow" and exponent_of(node) < 0
    if is_inverse or node.name == "rsqrt":
        return node.operands[0]
    return node.operands[1] if node.name == "div" and node.is_float else None


def _without_conversions(node: Node) -> Node:
    while node.name == "convert_element_type" and not node.operands[0].is_float:
        node = node.operands[0]
    return node
