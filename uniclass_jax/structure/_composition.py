"""The composition rule of disciplined convex programming (Grant, Boyd and Ye 2006).

A value is an affine function of atoms. It is convex in the entries where each convex atom has a
coefficient that is not negative, and each concave one a coefficient that is not positive. An atom
`h(g)` is convex where `h` is, and for each entry of `g` that it reads

    g is affine,  or  h rises and g is convex,  or  h falls and g is concave,

on the range of `g`. The same holds for concave ones. A variable on one side of each inner atom can
then take its place. Each conclusion is a flag for each entry, which is traced if a number is.
"""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse, is_traced
from uniclass_jax.structure._atoms import ATOMS, Atom, Reader, with_products_gathered
from uniclass_jax.structure._convexity import Interval
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import VARIABLES
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._linear import behind, coefficients, is_affine
from uniclass_jax.structure._members import at_columns, combined, may_drop, row_sums
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    fails,
    is_zero,
    library,
    none_of,
    shaped,
    surely,
)
from uniclass_jax.structure._ranges import Ranges
from uniclass_jax.structure._scalar import is_whole
from uniclass_jax.structure._shifts import members_of, require_shifts_to_cancel
from uniclass_jax.structure._unreadable import MASKED, NOT_CONVEX, Unreadable, blaming


class Curvature(NamedTuple):
    """For which entries of a value a bound from above is proved, and for which one from below."""

    convex: Any = True
    concave: Any = True
    affine: Any = True
    provisional: bool = False
    limited: bool = False
    """Whether the variables that stand for its atoms keep the point within some edges."""

    def plus(self, flat: "Curvature", shape: tuple[int, ...]) -> "Curvature":
        """Return the curvature of the sum with a value whose flags are flat."""
        a, b, c = (
            all_of(own, shaped(flags, shape)) for own, flags in zip(self[:3], flat[:3], strict=True)
        )
        return Curvature(
            a, b, c, self.provisional or flat.provisional, self.limited or flat.limited
        )


class Composition:
    """Reads the atoms of a draft, each once."""

    def __init__(self, draft: Draft, bounds: Interval | None) -> None:
        self.draft, self.proofs = draft, dict[Node, Curvature | Unreadable]()
        self.ranges = [Ranges(self.atom, None)] + ([Ranges(self.atom, bounds)] if bounds else [])

    def constrain(self, node: Node) -> Node:
        """Require each entry of `node` to be convex. Return the node to take its place."""
        proved, found = self._curvature(node)
        if fails(found.convex):
            raise self._culprit(node, found.convex)
        self.draft.require(found.convex, node.op)
        return proved

    def _culprit(self, node: Node, convex: Any) -> Unreadable:
        """Return the error for the last atom that an entry which is not convex reads."""
        sources = [s for s in behind(node, is_whole) if s.op not in (*VARIABLES, "shift")]
        wrong = ~np.broadcast_to(convex, node.shape).reshape(-1)
        matrices = coefficients(node, behind(node, is_whole), sources)[1]
        pairs = zip(sources, matrices, strict=True)
        source = [s for s, matrix in pairs if wrong[matrix.pattern.rows].any()][-1]
        error = Unreadable(source.op, NOT_CONVEX)
        error.place = source.place
        return error

    def atom(self, node: Node) -> Atom:
        self.proof(node)
        return self.draft.atoms[node]

    def proof(self, node: Node) -> Curvature:
        """Return what is proved of an atom with all that it reads, or raise `Unreadable`."""
        if node not in self.proofs:
            try:
                with blaming(node):
                    self.proofs[node] = self._read(node)
            except Unreadable as error:
                self.proofs[node] = error
        if isinstance(proof := self.proofs[node], Unreadable):
            raise proof
        return proof

    def _read(self, node: Node) -> Curvature:
        """Take the first atom that `node` may be and that the rule does not refute."""
        if node in self.draft.atoms:
            return self._composed(node, self.draft.atoms[node])
        errors: list[Unreadable] = []
        for reader in (reader for ops, reader in ATOMS if node.op in ops):
            # The point's bounds come last, as a function that needs them gets them as edges.
            for ranges in self.ranges:
                if proof := self._first(node, reader, ranges, errors):
                    return proof
        # What stands in the way further inside is the cause, and has its place already.
        for source in (s for arg in node.inputs for s in behind(arg, is_whole)):
            if source.op not in (*VARIABLES, "shift") and node.op in _OPERATIONS:
                with contextlib.suppress(*[Unreadable] * (source.op in _PARTS)):
                    self.proof(source)
        known = Unreadable(node.op, NOT_CONVEX) if node.op in _OPERATIONS else Unreadable(node.op)
        raise next((error for error in errors if error.place is None), known)

    def _first(
        self, node: Node, reader: Reader, ranges: Ranges, errors: list[Unreadable]
    ) -> Curvature | None:
        consulted = []

        def span(value: Any) -> Interval:
            consulted.append(ranges.span(value))
            return consulted[-1]

        try:
            for atom in reader(node, span):
                if proof := self._attempt(node, atom, errors):
                    self.draft.atoms[node] = atom
                    loose = atom.provisional or (ranges.bounds and is_traced(consulted))
                    doubt = proof.provisional or bool(loose and is_traced(proof[:2]))
                    return proof._replace(provisional=doubt)
        except Unreadable as error:
            errors.append(error)
        return None

    def _attempt(self, node: Node, atom: Atom, errors: list[Unreadable]) -> Curvature | None:
        direct = all(is_affine(argument.value) for argument in atom.arguments)
        if fails(
            any_of(*(atom.as_term if atom.as_term and direct else (atom.convex, atom.concave)))
        ):
            return None
        try:
            proof = self._composed(node, atom)
        except Unreadable as error:
            errors.append(error)
            return None
        return None if not direct and fails(any_of(proof.convex, proof.concave)) else proof

    def _composed(self, node: Node, atom: Atom) -> Curvature:
        convex, concave = all_of(atom.convex, atom.sign > 0), all_of(atom.concave, atom.sign < 0)
        provisional, limited = False, atom.limited
        for argument in atom.arguments:
            if is_affine(argument.value):
                continue
            shape, rising, falling = argument.value.shape, argument.rising, argument.falling
            argument.value, g = self._curvature(argument.value)
            if g.limited and argument.masked:
                raise Unreadable(node.op, MASKED)
            sides = []
            for same, opposite in ((g.convex, g.concave), (g.concave, g.convex)):
                fits = any_of(g.affine, all_of(rising, same), all_of(falling, opposite))
                uniform = surely(fits) or is_zero(fits)
                each = library(fits).broadcast_to(fits, shape)
                sides.append(surely(fits) if uniform else atom.each(each, node.shape))
            convex, concave = all_of(convex, sides[0]), all_of(concave, sides[1])
            doubt = not surely(any_of(rising, falling)) and is_traced((rising, falling))
            provisional, limited = provisional or g.provisional or doubt, limited or g.limited
        return Curvature(convex, concave, False, provisional, limited)

    def _curvature(self, node: Node) -> tuple[Node, Curvature]:
        """Return `node` in a form in which variables can stand for atoms, and its proof."""
        sources = behind(node, is_whole)
        if all(source.op in (*VARIABLES, "shift") for source in sources):
            return node, Curvature()
        offset, matrices = coefficients(node, sources, sources)
        given = list(zip(sources, matrices, strict=True))
        terms = [term for term in self._without_shifts(given) if len(term[1].values)]
        terms, found = with_products_gathered(self.draft, terms), Curvature()
        for i, (source, matrix) in enumerate(terms):
            if source.op not in VARIABLES and not is_affine(source):
                atom, part = self.atom(source), self._multiples(source, matrix)
                if fewer := atom.contracted(source, matrix):
                    self.draft.atoms[fewer[0]] = fewer[1]
                    terms[i] = fewer[0], fewer[2]
                rests = fewer and all(is_affine(argument.value) for argument in atom.arguments)
                if part.limited and not rests and may_drop(node, source):
                    used = library(matrix.values).all(row_sums(matrix.T, matrix.T.values != 0) > 0)
                    part = part.plus(Curvature(used, used, True, is_traced(used)), (-1,))
                found = found.plus(part, node.shape)
        if [source for source, _ in terms] == sources:
            return node, found
        point, none = next(iter(self.draft.columns)), np.zeros(0, int)
        idle = (
            point,
            Sparse.of_entries(none, none, np.zeros(0, offset.dtype), (node.size, point.size)),
        )
        return combined(offset, terms or [idle], node.shape), found

    def _multiples(self, source: Node, matrix: Sparse) -> Curvature:
        """Return the curvature of each row of `matrix @ source`."""
        proof, values = self.proof(source), matrix.values
        convex, concave = (at_columns(matrix, flags, source.shape) for flags in proof[:2])

        def rows(same: Any, opposite: Any) -> Any:
            fits = any_of(all_of(values >= 0, same), all_of(values <= 0, opposite), values == 0)
            return surely(fits) or row_sums(matrix, none_of(fits)) == 0

        # A sum with both signs fails the rule, and yet may be convex if it is smooth.
        mixed = is_traced(values) and np.any(np.diff(matrix.pattern.rows) == 0)
        doubt = proof.provisional or bool(mixed and not self.atom(source).polyhedral)
        return Curvature(
            rows(convex, concave),
            rows(concave, convex),
            row_sums(matrix, 1.0) == 0,
            doubt,
            proof.limited,
        )

    def _without_shifts(self, terms: list[tuple[Node, Sparse]]) -> list[tuple[Node, Sparse]]:
        """Leave out the shifts of each `logsumexp`, which must cancel in each row.

        They do if they cancel in a sum of the rows whose weights are in general position.
        """
        inner = {s for node, _ in terms if node.op == "logsumexp" for s in behind(members_of(node))}
        shifts = {source for source in inner if source.op == "shift"}
        if shifts:
            mix = np.random.default_rng(0).uniform(1, 2, len(terms[0][1]))
            mix = mix.astype(jnp.result_type(float))
            used = [(s, m) for s, m in terms if s.op == "logsumexp" or s in shifts]
            require_shifts_to_cancel(self.draft, {s: (m.T @ mix).reshape(s.shape) for s, m in used})
        return [term for term in terms if term[0] not in shifts]


_OPERATIONS = frozenset(op for ops, _ in ATOMS for op in ops)
# These are read only as parts of a larger atom.
_PARTS = frozenset({"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "top_k", "reduce_prod"})
