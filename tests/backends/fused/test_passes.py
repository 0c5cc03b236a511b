"""The generator's passes and its lowering, on statements. Nothing here is compiled."""

import numpy as np
import pytest

from qpx_backends import Setting
from qpx_backends.fused import loops
from qpx_backends.fused.loops import Apply, Axis, Block, Break, Call, Fused, Index, Map, find
from qpx_backends.fused.lower.across import AcrossMembers
from qpx_backends.fused.lower.base import axes_of, entry, index_of
from qpx_backends.fused.lower.warp import AcrossThreads
from qpx_backends.fused.lower.within import WithinMember
from qpx_backends.fused.passes.barriers import BARRIER, synchronise
from qpx_backends.fused.passes.fusion import MOST_BUFFERS, fuse
from qpx_backends.fused.passes.layout import (
    Computed,
    Pool,
    lay_out,
    liveness,
    without_needless_copies,
)
from qpx_backends.fused.passes.on_chip import lay_out_on_chip
from qpx_backends.fused.passes.outlining import outline
from qpx_backends.fused.record.stages import record
from qpx_backends.fused.signature import Signature
from qpx_backends.fused.sizes import Symbols, same
from tests.backends.fused.test_any_shape import Function


def buffers(count, shape=(5,), dtype="real"):
    return [AcrossMembers().allocate(shape, dtype) for _ in range(count)]


def whole(buffer):
    return entry(buffer, index_of(buffer.shape))


def assign(target, *sources):
    """target = the sum of the sources, each a whole buffer or an expression."""
    terms = [whole(each) if isinstance(each, loops.Buffer) else each for each in sources]
    return Map(whole(target), Apply("add", target.dtype, tuple(terms)), axes_of(target.shape))


def total(target, source, operation="sum", variable="i0"):
    term = entry(source, [Index(variable)])
    return loops.Reduce(entry(target), term, operation, Axis(variable, *source.shape))


def output(*sources):
    return Call(None, "store_real", (), sources)


def test_a_statement_says_what_it_reads_and_writes():
    x, y, z = buffers(3)
    for statement, written, read in [
        (assign(z, x, y), {z}, {x, y}),
        (assign(x, x, y), {x}, {x, y}),
        (Call(z, "solve_lower", (5,), (x, y)), {z}, {x, y}),
        (output(x), set(), {x}),
    ]:
        assert (loops.writes(statement), loops.reads(statement)) == (written, read)


# Loop fusion


@pytest.mark.parametrize("read_later", [False, True])
def test_a_vector_is_a_register_only_if_no_other_statement_uses_it(read_later):
    x, y, z = buffers(3)
    loop, _ = fuse([assign(y, x), assign(z, y), output(z, *[y] * read_later)])
    assert isinstance(loop, Fused)
    assert set(find(loops.Buffer, loop)) == ({x, y, z} if read_later else {x, z})


def test_loops_are_not_fused_if_an_entry_would_be_read_too_soon_or_too_late():
    (x, y, z), (scalar,), (shorter,) = buffers(3), buffers(1, ()), buffers(1, (4,))
    for body in [
        (assign(y, x), assign(z, entry(y, [Index(None, 4)]))),
        (assign(z, entry(y, [Index("i0", 1)])), assign(y, x)),
        (total(scalar, x), assign(z, x, scalar)),
        (assign(y, x), assign(shorter, shorter)),
        (assign(y, x), Break(entry(scalar)), assign(z, x)),
        (assign(y, x), Block("branch", (assign(z, x),))),
        (total(scalar, x, "argmax", loops.SIMD), total(*buffers(1, ()), y, "max", loops.SIMD)),
    ]:
        assert fuse(body) == body


@pytest.mark.parametrize("depends", [False, True])
def test_a_loop_moves_up_only_past_what_it_does_not_depend_on(depends):
    x, y, z, w = buffers(4)
    first, call = assign(y, x), Call(w, "solve_lower", (5,), (x, y))
    last, end = assign(z, w if depends else x), output(z)
    expected = (first, call, last) if depends else (Fused(Axis("i0", 5), (first, last)), call)
    assert fuse([first, call, last, end]) == (*expected, end)


def test_a_scalar_moves_up_with_the_loop_that_needs_it():
    (x, y, z), (s, t) = buffers(3), buffers(2, ())
    body = first, scalar, last, end = assign(y, x), assign(t, s), assign(z, t), output(y, z)
    assert fuse(body) == (scalar, Fused(Axis("i0", 5), (first, last)), end)


@pytest.mark.parametrize(("count", "expected"), [(MOST_BUFFERS, 1), (MOST_BUFFERS + 1, 2)])
def test_a_fused_loop_has_a_limit_on_its_buffers(count, expected):
    assert len(fuse([assign(each, each) for each in buffers(count)])) == expected


# Liveness and layout


@pytest.mark.parametrize(("kind", "shares"), [("branch", True), ("loop", False), ("tiles", False)])
def test_a_buffer_that_enters_a_loop_lives_to_its_end(kind, shares):
    x, y, z = buffers(3)
    body = [assign(x), Block(kind, (assign(y, x), assign(z, y)))]
    of_x, _, of_z = liveness(body)
    assert (of_x.last < of_z.first) == shares
    assert lay_out(body).slots == 16
    assert (x.offset == z.offset) == shares and y.offset not in (x.offset, z.offset)


def test_integers_never_take_the_place_of_reals():
    (x,), (flags,) = buffers(1), buffers(1, dtype="int")
    lay_out([assign(x), assign(flags)])
    assert abs(x.offset - flags.offset) >= 5


@pytest.mark.parametrize("read_later", [False, True])
def test_a_copy_is_dropped_only_if_its_source_dies_in_it(read_later):
    x, y = buffers(2)
    body = [assign(x), assign(y, x)._replace(source=x), output(y, *[x] * read_later)]
    lay_out(body)
    assert (x.offset != y.offset) == read_later
    assert len(list(without_needless_copies(body))) == 2 + read_later


def test_offsets_that_depend_on_a_size_come_after_the_others():
    n = Symbols().symbol("n0")
    (x, y), (z,) = buffers(2, (n,)), buffers(1)
    slots, computed, *_ = lay_out([assign(y, x), assign(z)])
    assert same(slots, 16 + 2 * n) and computed == [Pool(2, 16, n)]
    assert (z.offset, {x.offset, y.offset}) == (0, {Computed(0), Computed(1)})


def test_short_arrays_take_the_place_of_a_long_one():
    (matrix,), vectors = buffers(1, (4, 8)), buffers(4, (8,))
    assert lay_out([assign(matrix), output(*vectors)]).slots == 32
    assert sorted(each.offset for each in vectors) == [0, 8, 16, 24]


@pytest.mark.parametrize(("kind", "expected"), [("loop", 200), ("branch", 100)])
def test_a_rare_branch_gets_no_shared_memory_of_its_own(kind, expected):
    (x, y), (scalar,) = buffers(2, (100,)), buffers(1, ())
    steps = Block("loop", (assign(x, x, scalar),))
    body = [assign(scalar), assign(x), steps, Block(kind, (assign(y, x),)), output(x)]
    layout = lay_out_on_chip(body, [100, 200])
    assert (layout.shared_slots, layout.registers) == (expected, 1)
    assert (x.memory, scalar.memory) == (loops.SHARED, loops.REGISTERS)
    assert y.memory == (loops.SHARED if kind == "loop" else loops.WORKSPACE)


# Barriers


def by_threads(target, source, shift=0):
    """target[i] = source[i + shift], each entry by a thread of its own."""
    axes = (loops.Spread("i0", 4, 32, 1, 1),)
    return Map(whole(target), entry(source, [Index("i0", shift)]), axes)


@pytest.mark.parametrize("shift", [0, 1])
def test_a_barrier_comes_only_between_threads(shift):
    x, y, z = buffers(3)
    lay_out([output(x, y, z)])
    write, read = by_threads(x, y), by_threads(z, x, shift)
    for body in ([write, read], [read, write]):
        assert synchronise(body) == (body[0], *[BARRIER] * shift, body[1])


def test_buffers_that_share_their_slots_need_a_barrier():
    x, y, z = buffers(3)
    body = [by_threads(y, x, 1), by_threads(z, y)]
    lay_out(body)
    assert x.offset == z.offset and BARRIER in synchronise(body)


def test_a_barrier_in_a_branch_does_not_count_after_it():
    (x, y, z), (mask,) = buffers(3), buffers(1, (), "bool")
    branch = Block("branch", (Break(entry(mask)), by_threads(y, x, 1)))
    lay_out([output(x, y, z, mask)])
    _, inner, after, _ = synchronise([by_threads(x, z), branch, by_threads(z, x, 1)])
    assert inner.body[1] == after == BARRIER


# Outlining


def test_loops_that_differ_only_in_buffers_and_sizes_are_one_function():
    m, n = map(Symbols().symbol, ("n0", "n1"))
    (A, B), (C, D), (s, t) = buffers(2, (m, n)), buffers(2, (n, n)), buffers(2, ())
    functions, body = outline([assign(B, A), Block("loop", (assign(D, C), assign(t, s)))])
    first, (_, (second, scalar)) = body
    assert len(functions) == 1 and scalar == assign(t, s)
    assert (first.parameters[:2], second.parameters[:2]) == ((B, A), (D, C))
    assert sorted(map(str, first.parameters[2:])) == ["n0", "n1", "n1"]  # one stride, two lengths


def test_loops_that_compute_differently_are_not():
    x, y, z = buffers(3)
    zero, minus_zero = (loops.constant(value, "real") for value in (0.0, -0.0))
    body = [
        assign(z, x, y),
        assign(z, x, x),
        assign(z, x, z),
        assign(z, zero),
        assign(z, minus_zero),
    ]
    assert len(outline(body)[0]) == len(body)


# Lowering


def lowered(form, compute, *shapes, results=1, shared=()):
    inputs = (*(np.ones((2, *shape)) for shape in shapes), Setting(1))
    recipe = Signature.of(Function(compute, results), inputs, 1, "float64").recipe(within=True)
    recording = record(recipe, 0)
    return form.lower(recording.top, recording.outputs, set(shared))


def test_within_a_member_vectors_run_along_the_rows_of_a_matrix():
    def both_products(backend, x, M, _):
        return (backend.vecmat(backend.matvec(M, x), M),)

    Mx, transposed = find(loops.Product, *lowered(WithinMember(4), both_products, (8,), (12, 8)))
    assert (Mx.over, Mx.weight) == (Axis(loops.SIMD, 8), None)
    assert transposed.results == Axis(loops.SIMD, 8)
    assert find(loops.Buffer, transposed.weight) == [Mx.target.buffer]


@pytest.mark.parametrize(
    ("in_a_loop", "shared_slots", "is_copied"), [(1, 256, True), (1, 255, False), (0, 256, False)]
)
def test_a_warp_copies_a_matrix_only_if_a_loop_reads_it_and_it_is_small(
    in_a_loop, shared_slots, is_copied
):
    def multiply(backend, x, M, limit):
        def step(M, x):
            return backend.matvec(abs(M), x)

        loop = backend.while_loop
        return (loop(lambda _, x: x[0] < limit, step, M, x) if in_a_loop else step(M, x),)

    body = lowered(AcrossThreads(32, 2, shared_slots), multiply, (8,), (8, 8))
    assert ("locate" not in [call.routine for call in find(Call, *body)]) == is_copied


@pytest.mark.parametrize("swaps", [False, True])
def test_carries_need_a_temporary_only_if_they_form_a_cycle(swaps):
    def iterate(backend, x, limit):
        def step(_, pair):
            return pair[1] + 1, pair[0] if swaps else 2 * pair[1]

        return backend.while_loop(lambda _, pair: pair[0][0] < limit, step, (), (x, -x))

    _, loop = find(Block, *lowered(WithinMember(4), iterate, (8,), results=2))
    assert len([each for each in find(Map, loop) if each.axes]) == 2 + swaps


@pytest.mark.parametrize("reads", ["shared", "own", "clock"])
def test_a_branch_comes_before_the_tiles_only_if_all_that_it_reads_is_shared(reads):
    def branch(backend, own, shared, limit):
        update = {
            "shared": lambda: -shared,
            "own": lambda: own,
            "clock": lambda: shared * backend.overdue(limit),
        }
        return (own + backend.cond(limit > 0, update[reads], shared),)

    *before, tiles = lowered(WithinMember(4), branch, (8,), (8,), shared=[1])
    assert len(find(Block, *before if reads == "shared" else tiles.body)) == 1
