"""Looking into JAX's traced programs. Only these few facts about their form are relied on."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

# The operations that call another program once, and the setting that holds it.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def bare(traced: Any) -> Jaxpr:
    """A traced function without its constants' wrapper, which newer JAX has merged with it."""
    return getattr(traced, "jaxpr", traced)


def without_constants(traced: Any) -> Jaxpr:
    """A traced function's program, which takes `traced.consts` as its first inputs."""
    jaxpr = bare(traced)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def inner_jaxprs(eqn: JaxprEqn) -> list[Jaxpr]:
    """The programs that an operation calls, such as a loop's body."""
    return _programs_in(eqn.params)


def _programs_in(tree: Any) -> list[Jaxpr]:
    return [bare(value) for value in jax.tree.leaves(tree) if isinstance(bare(value), Jaxpr)]


def with_program(traced: Any, change: Callable[[Jaxpr], Jaxpr]) -> Any:
    """A traced function with a change to its program, and with the same constants."""
    return change(traced) if bare(traced) is traced else traced.replace(jaxpr=change(traced.jaxpr))


def with_inner_jaxprs(eqn: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """The operation, with a change to each program that it calls."""

    def changed(value: Any) -> Any:
        if isinstance(bare(value), Jaxpr):
            return with_program(value, change)
        # The branches of a `cond`, for one, are a tuple of programs.
        return jax.tree.map(changed, value) if _programs_in(value) else value

    return eqn.replace(params={name: changed(value) for name, value in eqn.params.items()})


def inlined(jaxpr: Jaxpr) -> Jaxpr:
    """The program with its calls written out, without their custom rules."""
    eqns: list[JaxprEqn] = []

    def write_out(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            called = eqn.params.get(CALLS.get(eqn.primitive.name, ""))
            if called is None or bare(called).constvars:
                results = [Var(result.aval) for result in eqn.outvars]
                eqns.append(eqn.replace(invars=renamed(eqn.invars), outvars=results))
            else:
                results = write_out(bare(called), renamed(eqn.invars))
            names.update(zip(eqn.outvars, results, strict=True))
        return renamed(jaxpr.outvars)

    results = write_out(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    return jaxpr.replace(eqns=eqns, outvars=results)


def without_unused(jaxpr: Jaxpr) -> Jaxpr:
    """The program without the operations whose results nothing needs."""
    needed, kept = set(map(id, jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            kept.append(eqn)
    return jaxpr.replace(eqns=kept[::-1])


def scan_sizes(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many are carried."""
    if "ft_in" in eqn.params:  # Newer JAX holds the operands in three groups.
        fixed, carried, _ = eqn.params["ft_in"].unpack()
        return len(fixed), len(carried)
    return eqn.params["num_consts"], eqn.params["num_carry"]


def all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from all_equations(inner)


def bind(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    """Carry out an operation that calls no Python function."""
    result = eqn.primitive.bind(*operands, **eqn.params)
    return list(result) if eqn.primitive.multiple_results else [result]


def interpret(
    traced: Any,
    arguments: Sequence[Any],
    apply: Callable[[JaxprEqn, list[Any]], list[Any]],
    is_kept: Callable[[JaxprEqn], bool] = lambda call: False,
) -> list[Any]:
    """Run a program with `apply` for each operation.

    Calls are inlined, without custom rules, except for those that are kept for `apply`.
    """
    jaxpr, constants = bare(traced), getattr(traced, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if eqn.primitive.name in CALLS and not is_kept(eqn):
            results = interpret(eqn.params[CALLS[eqn.primitive.name]], operands, apply, is_kept)
        else:
            results = apply(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
