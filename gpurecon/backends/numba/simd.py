"""Explicit float32 vectors for Numba kernels.

LLVM maps a vector of any width onto the machine's registers (AVX2, AVX-512, NEON), so a width of 32 is
also a four-fold unrolled loop. Vectors take `+`, `-`, `*` and `/`, with each other and with scalars.
Loads and stores take an offset from the array's first element and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gpurecon.backends.numba.cache import cached

LANES = 8
WIDE = 32
CAN_PERMUTE = "+avx2" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")
"""Whether one instruction reorders a vector's lanes by another's."""

# Kernels allocate nothing, so reference counting is off. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
helper = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""A function that only kernels call."""
inlined = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls."""
    return cached(njit(**_OPTIONS)(function))


_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        self.llvm = ir.VectorType(_FLOAT, width)
        super().__init__(f"float32x{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _plain(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind := types.unliteral(kind), types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, Vector | types.BaseTuple):
        return value
    return context.cast(builder, value, kind, types.int64 if kind in _INTEGERS else types.float32)


def operation(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, type, *values)` an intrinsic whose type is `result(*argument types)`.

    Arrays reach `emit` as pointers to their data, integers as 64 bits, and other numbers as float32.
    """

    def declare(emit: Callable[..., Any]) -> Any:
        @intrinsic(prefer_literal=True)
        def call(_: Any, *kinds: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
                pairs = zip(kinds, cgutils.unpack_tuple(builder, packed[0]), strict=True)
                values = [_plain(context, builder, kind, value) for kind, value in pairs]
                emitted = emit(builder, signature.return_type, *values)
                return context.get_dummy_value() if emitted is None else emitted

            return result(*kinds)(types.StarArgTuple.from_types(kinds)), generate

        return call

    return declare


_INTEGERS = types.integer_domain


def _of_width(*kinds: Any) -> Vector:
    """A width is a constant; or a tuple's length, which makes a kernel for each width that is used."""
    return Vector(len(kinds[-1]) if isinstance(kinds[-1], types.BaseTuple) else kinds[-1].literal_value)


def _same(*kinds: Any) -> Vector:
    return next(kind for kind in kinds if isinstance(kind, Vector))


def _nothing(*_: Any) -> Any:
    return types.none


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _spread(builder: Any, value: Any, width: int, element: Any = _FLOAT) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    if value.type != element:
        value = builder.sitofp(value, element) if element == _FLOAT else builder.trunc(value, element)
    single = builder.insert_element(ir.Constant(ir.VectorType(element, width), None), value, _INT(0))
    return _shuffle(builder, single, single, [0] * width)


def _address(builder: Any, data: Any, offset: Any, width: int) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), ir.VectorType(_FLOAT, width).as_pointer())


def _llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), values)


def _first_lanes(builder: Any, count: Any, width: int) -> Any:
    lanes = ir.Constant(ir.VectorType(_INT, width), list(range(width)))
    return builder.icmp_signed("<", lanes, _spread(builder, count, width, _INT))


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := value.type.count // 2) > 0:
        low, high = (_shuffle(builder, value, value, list(range(at, at + half))) for at in (0, half))
        value = combine(low, high)
    return builder.extract_element(value, _INT(0))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@operation(_of_width)
def splat(builder: Any, vector: Vector, value: Any, _width: Any) -> Any:
    return _spread(builder, value, vector.width)


@operation(_of_width)
def load(builder: Any, vector: Vector, data: Any, offset: Any, _width: Any) -> Any:
    return builder.load(_address(builder, data, offset, vector.width), align=4)


@operation(_nothing)
def store(builder: Any, _: Any, data: Any, offset: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, offset, value.type.count), align=4)


def _unless_whole(
    builder: Any, count: Any, width: int, whole: Callable[[], Any], masked: Callable[[Any], Any]
) -> Any:
    """A masked access is slow on some processors, so it is used only where it must be."""
    results = []
    with builder.if_else(builder.icmp_signed(">=", count, count.type(width))) as (then, otherwise):
        with then:
            results.append((whole(), builder.block))
        with otherwise:
            results.append((masked(_first_lanes(builder, count, width)), builder.block))
    return results


@operation(_of_width)
def load_up_to(builder: Any, vector: Vector, data: Any, offset: Any, count: Any, _width: Any) -> Any:
    """Values from `count` on are zero, and are not read."""
    address, zeros = _address(builder, data, offset, vector.width), ir.Constant(vector.llvm, None)
    results = _unless_whole(
        builder,
        count,
        vector.width,
        lambda: builder.load(address, align=4),
        lambda mask: _llvm(
            builder, f"masked.load.v{vector.width}f32.p0", vector.llvm, address, _INT(4), mask, zeros
        ),
    )
    value = builder.phi(vector.llvm)
    for result in results:
        value.add_incoming(*result)
    return value


@operation(_nothing)
def store_first(builder: Any, _: Any, data: Any, offset: Any, value: Any, count: Any) -> None:
    width = value.type.count
    address = _address(builder, data, offset, width)
    _unless_whole(
        builder,
        count,
        width,
        lambda: builder.store(value, address, align=4),
        lambda mask: _llvm(
            builder, f"masked.store.v{width}f32.p0", ir.VoidType(), value, address, _INT(4), mask
        ),
    )


@inlined
def load_first(array: Any, offset: int, count: int) -> Any:
    return load_up_to(array, offset, count, LANES)


@inlined
def clear(array: Any) -> None:
    """Zero an array of whole vectors."""
    for offset in range(0, array.size, LANES):
        store(array, offset, splat(0, LANES))


@operation(lambda array, _: array.dtype)
def item(builder: Any, _: Any, data: Any, offset: Any) -> Any:
    """One element, without the test for a negative index."""
    return builder.load(builder.gep(data, [offset]))


@operation(_nothing)
def put(builder: Any, _: Any, data: Any, offset: Any, value: Any) -> None:
    """One element of an int32 array."""
    builder.store(builder.trunc(value, _INT), builder.gep(data, [offset]))


@operation(lambda *_: Vector(LANES))
def interpolate(builder: Any, _: Any, table: Any, offset: Any, places: Any) -> Any:
    """Linearly, in the table that begins at `offset`. No place is negative."""
    whole = builder.fptosi(places, ir.VectorType(_INT, LANES))
    share = builder.fsub(places, builder.sitofp(whole, places.type))
    parts = []
    for lane in range(LANES):  # loading each pair as one is faster than two gather instructions
        index = builder.zext(builder.extract_element(whole, _INT(lane)), offset.type)
        pair = builder.gep(table, [builder.add(offset, index)])
        parts.append(builder.load(builder.bitcast(pair, ir.DoubleType().as_pointer()), align=4))
    halves = []
    for lanes in ((0, 1, 4, 5), (2, 3, 6, 7)):
        packed = ir.Constant(ir.VectorType(ir.DoubleType(), 4), None)
        for place, lane in enumerate(lanes):
            packed = builder.insert_element(packed, parts[lane], _INT(place))
        halves.append(builder.bitcast(packed, share.type))
    low, high = (
        _shuffle(builder, halves[0], halves[1], [i + side for i in (0, 2, 8, 10, 4, 6, 12, 14)])
        for side in (0, 1)
    )
    rise = builder.fmul(share, builder.fsub(high, low), flags=("contract",))
    return builder.fadd(low, rise, flags=("contract",))


def _permuted(builder: Any, values: Any, lanes: Any) -> Any:
    """Each lane takes the value that the lowest three bits of its `lanes` name."""
    return _llvm(builder, "x86.avx2.permps", values.type, values, lanes)


def _interpolate_within(vectors: int) -> Any:
    """`interpolate`, for rising `places` whose whole parts differ by less than so many vectors' lanes."""

    @operation(lambda *_: Vector(LANES))
    def interpolate_nearby(builder: Any, _: Any, table: Any, offset: Any, places: Any) -> Any:
        whole = builder.fptosi(places, ir.VectorType(_INT, LANES))
        share = builder.fsub(places, builder.sitofp(whole, places.type))
        first = builder.add(offset, builder.zext(builder.extract_element(whole, _INT(0)), offset.type))
        lanes = builder.sub(whole, _shuffle(builder, whole, whole, [0] * LANES))
        is_far = builder.icmp_signed(">", lanes, _spread(builder, _INT(LANES - 1), LANES, _INT))

        def picked(beyond: int) -> Any:
            address = _address(builder, table, builder.add(first, first.type(beyond)), LANES)
            return builder.load(address, align=4)

        def looked_up(side: int) -> Any:
            if not CAN_PERMUTE:  # never called then, but it must compile
                return picked(side)
            near = _permuted(builder, picked(side), lanes)
            if vectors == 1:
                return near
            return builder.select(is_far, _permuted(builder, picked(side + LANES), lanes), near)

        low = looked_up(0)
        rise = builder.fmul(share, builder.fsub(looked_up(1), low), flags=("contract",))
        return builder.fadd(low, rise, flags=("contract",))

    return interpolate_nearby


interpolate_in_one = _interpolate_within(1)
interpolate_in_two = _interpolate_within(2)


@operation(_same)
def following(builder: Any, vector: Vector, values: Any, before: Any) -> Any:
    """`values` moved on by one lane, behind the last of `before`."""
    return _shuffle(builder, before, values, list(range(vector.width - 1, 2 * vector.width - 1)))


@operation(_same)
def running_sum(builder: Any, vector: Vector, values: Any, before: Any) -> Any:
    """Of eight lanes, going on from the last of `before`."""
    zeros = ir.Constant(vector.llvm, None)
    for order in ([8, 0, 8, 2, 8, 4, 8, 6], [8, 8, 1, 1, 8, 8, 5, 5], [8, 8, 8, 8, 3, 3, 3, 3]):
        values = builder.fadd(values, _shuffle(builder, values, zeros, order))
    return builder.fadd(values, _shuffle(builder, before, before, [LANES - 1] * LANES))


@operation(_same)
def maximum(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
    """NaN in `b` passes through."""
    return _larger(builder, _spread(builder, a, vector.width), _spread(builder, b, vector.width))


@operation(_same)
def minimum(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
    a, b = _spread(builder, a, vector.width), _spread(builder, b, vector.width)
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _lanewise(name: str) -> Any:
    return operation(_same)(
        lambda builder, vector, *values: _llvm(builder, f"{name}.v{vector.width}f32", vector.llvm, *values)
    )


absolute, square_root, floor = _lanewise("fabs"), _lanewise("sqrt"), _lanewise("floor")


@operation(_same)
def keep_up_to(builder: Any, vector: Vector, value: Any, measure: Any, limit: Any) -> Any:
    """`value` where measure ≤ limit, else zero."""
    kept = builder.fcmp_ordered("<=", measure, _spread(builder, limit, vector.width))
    return builder.select(kept, value, ir.Constant(vector.llvm, None))


@operation(_nothing)
def store_integers(builder: Any, _: Any, data: Any, offset: Any, value: Any) -> None:
    """Into an int32 array."""
    whole = builder.fptosi(value, ir.VectorType(_INT, value.type.count))
    builder.store(whole, builder.bitcast(builder.gep(data, [offset]), whole.type.as_pointer()), align=4)


@operation(lambda _: types.float32)
def total(builder: Any, _: Any, value: Any) -> Any:
    return _fold(builder, value, builder.fadd)


@operation(lambda _: types.float32)
def largest(builder: Any, _: Any, value: Any) -> Any:
    return _fold(builder, value, lambda a, b: _larger(builder, a, b))


@operation(lambda *_: types.int64)
def find(builder: Any, _: Any, value: Any, wanted: Any) -> Any:
    """The first lane that equals `wanted`, or the width."""
    width = value.type.count
    hits = builder.bitcast(
        builder.fcmp_ordered("==", value, _spread(builder, wanted, width)), ir.IntType(width)
    )
    return builder.zext(builder.cttz(hits, cgutils.false_bit), ir.IntType(64))


@operation(_same)
def swap_halves(builder: Any, vector: Vector, value: Any) -> Any:
    return _shuffle(
        builder, value, value, [(i + vector.width // 2) % vector.width for i in range(vector.width)]
    )


@operation(_same)
def first_halves(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
    half = vector.width // 2
    return _shuffle(builder, a, b, [*range(half), *range(vector.width, vector.width + half)])


@operation(_nothing)
def transpose(
    builder: Any, _: Any, source: Any, start: Any, pitch: Any, target: Any, to: Any, to_pitch: Any
) -> None:
    """Copy an 8×8 block, transposed."""

    def row(data: Any, first: Any, step: Any, index: int) -> Any:
        return _address(builder, data, builder.add(first, builder.mul(step, step.type(index))), LANES)

    rows = [builder.load(row(source, start, pitch, i), align=4) for i in range(LANES)]
    for bit in (1, 2, 4):  # exchange this bit between the row index and the lane index
        low = [lane + LANES - bit if lane & bit else lane for lane in range(LANES)]
        rows = [
            _shuffle(builder, rows[i & ~bit], rows[i | bit], [lane + (i & bit) for lane in low])
            for i in range(LANES)
        ]
    for i in range(LANES):
        builder.store(rows[i], row(target, to, to_pitch, i), align=4)


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    """Not by `overload`, which would compile a function for each pair of types."""

    def result(a: Any, b: Any) -> Vector | None:
        return _same(a, b) if isinstance(a, Vector) or isinstance(b, Vector) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        plain = (_plain(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        a, b = (_spread(builder, value, signature.return_type.width) for value in plain)
        return getattr(builder, instruction)(a, b, flags=("contract",))

    for each in operators:
        type_callable(each)(lambda _context: result)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(each, *kinds)(generate)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv, operator.itruediv)
