"""A SIMD vector type for Numba, so that a kernel reads as if written for one realisation.

A vector has ``WIDTH`` lanes, one for each realisation. Arithmetic, comparisons and the functions
below work lane by lane. A Python number takes the vector's precision, and single with double
precision gives double.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    make_attribute_wrapper,
    models,
    register_model,
)

# Numba compiles for this processor, unless NUMBA_CPU_NAME names another.
CPU = config.CPU_NAME or binding.get_host_cpu_name()
FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# The single-precision numbers in a register. More lanes would spill the matrix product to memory.
WIDTH = 16 if "+avx512f" in FEATURES else 8 if "+avx" in FEATURES.split(",") else 4


Lanes = Any  # in annotations: a value for each lane, or an array of such
FUSED = ("contract",)  # a * b + c may round once; nothing else departs from IEEE arithmetic
ELEMENTS = {1: ir.IntType(1), 32: ir.FloatType(), 64: ir.DoubleType()}


class _Lanes(types.Type):
    def __init__(self, bits: int, count: int = WIDTH) -> None:
        self.bits, self.count = bits, count
        super().__init__(f"{type(self).__name__}{bits}x{count}")

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return _common_type(self, other)

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(_common_type(self, other), type(self)) else None


class Real(_Lanes):
    """A vector of ``count`` real numbers of ``bits`` bits. Comparisons give masks of 1 bit."""


class Complex(_Lanes):
    """A vector of complex numbers, as one real vector for each of the two parts."""


@register_model(Real)
class _RealModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Real) -> None:
        super().__init__(manager, kind, ir.VectorType(ELEMENTS[kind.bits], kind.count))


@register_model(Complex)
class _ComplexModel(models.StructModel):
    def __init__(self, manager: Any, kind: Complex) -> None:
        part = Real(kind.bits, kind.count)
        super().__init__(manager, kind, [("real", part), ("imag", part)])


make_attribute_wrapper(Complex, "real", "real")
make_attribute_wrapper(Complex, "imag", "imag")


def _common_type(*kinds: types.Type) -> _Lanes | None:
    """Return the lane type that holds a mix of lanes and numbers, or ``None`` for other types."""
    lanes = [kind for kind in kinds if isinstance(kind, _Lanes)]
    if not lanes or not all(isinstance(kind, (_Lanes, types.Number)) for kind in kinds):
        return None
    is_complex = any(isinstance(kind, (Complex, types.Complex)) for kind in kinds)
    return (Complex if is_complex else Real)(max(kind.bits for kind in lanes), lanes[0].count)


def _parts(context: Any, builder: Any, value: Any, kind: types.Type, like: _Lanes) -> list[Any]:
    """Return a value's real and any imaginary part, as LLVM vectors with ``like``'s precision."""
    vector = context.get_value_type(Real(like.bits, like.count))
    is_complex = isinstance(kind, (Complex, types.Complex))
    parts = cgutils.unpack_tuple(builder, value, 2) if is_complex else [value]
    if isinstance(kind, _Lanes):
        resize = builder.fpext if kind.bits < like.bits else builder.fptrunc
        return [part if kind.bits == like.bits else resize(part, vector) for part in parts]
    source, target = getattr(kind, "underlying_float", kind), getattr(types, f"float{like.bits}")
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), like.count), None)
    scalars = (context.cast(builder, part, source, target) for part in parts)
    firsts = [builder.insert_element(vector(None), x, ir.IntType(32)(0)) for x in scalars]
    return [builder.shuffle_vector(first, first, everywhere) for first in firsts]


def _joined(builder: Any, parts: list[Any], kind: _Lanes) -> Any:
    if isinstance(kind, Real):
        return parts[0]
    return cgutils.make_anonymous_struct(builder, [*parts, parts[0].type(None)][:2])


@lower_cast(types.Number, _Lanes)
@lower_cast(_Lanes, _Lanes)
def _cast(context: Any, builder: Any, source: types.Type, target: _Lanes, value: Any) -> Any:
    return _joined(builder, _parts(context, builder, value, source, target), target)


def _define_operator(function: Any, emit: Callable[..., list[Any]], result: Any = None) -> None:
    """Overload ``function`` for lanes. ``emit`` maps the arguments' parts to the result's parts."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, arguments: tuple[types.Type, ...], _: Any) -> Any:
            common = _common_type(*arguments)
            return common and (result(common) if result else common)(*arguments)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Unrolled, these loops spill their registers, and take twice as long to compile.
        builder.function.attributes.add("optsize")
        like = _common_type(*signature.args)
        assert like is not None
        pairs = zip(values, signature.args, strict=True)
        parts = [_parts(context, builder, value, kind, like) for value, kind in pairs]
        return _joined(builder, emit(builder, *parts), signature.return_type)

    for pattern in [_Lanes], [_Lanes, _Lanes], [_Lanes, types.Number], [types.Number, _Lanes]:
        lower_builtin(function, *pattern)(lower)


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    both = [builder.fadd(x, y, flags=FUSED) for x, y in zip(a, b, strict=False)]
    return both + a[len(both) :] + b[len(both) :]


def _negate(builder: Any, a: list[Any]) -> list[Any]:
    return [builder.fneg(x, flags=FUSED) for x in a]


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [builder.fmul(x, y, flags=FUSED) for x in a for y in b]
    return _add(builder, terms[:2], [*_negate(builder, terms[3:]), *terms[2:3]])


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (real,) = b
    return [builder.fdiv(x, real) for x in a]


def _call(builder: Any, name: str, x: Any) -> Any:
    name = f"llvm.{name}.v{x.type.count}{x.type.element.intrinsic_name}"
    signature = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [x])


def _llvm_function(name: str) -> Callable[[Lanes], Lanes]:
    """Return LLVM's function of that name, for real lanes."""

    def typed(_: Any, x: Real) -> Any:
        return x(x), lambda context, builder, signature, values: _call(builder, name, *values)

    typed.__name__ = name
    return intrinsic(typed)


for _name, _emit in {
    "add": _add,
    "sub": lambda builder, a, b: _add(builder, a, _negate(builder, b)),
    "mul": _multiply,
    "truediv": _divide,
}.items():
    _define_operator(getattr(operator, _name), _emit)
    _define_operator(getattr(operator, f"i{_name}"), _emit)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define_operator(
        getattr(operator, _name),
        lambda builder, a, b, sign=_sign: [builder.fcmp_ordered(sign, *a, *b)],
        lambda kind: Real(1, kind.count),
    )
_define_operator(operator.neg, _negate)
_define_operator(operator.and_, lambda builder, a, b: [builder.and_(*a, *b)])
_define_operator(abs, lambda builder, a: [_call(builder, "fabs", *a)])
sqrt, log, exp, rint, floor = map(_llvm_function, ("sqrt", "log", "exp", "rint", "floor"))


@intrinsic
def where(_: Any, mask: Real, a: types.Type, b: types.Type) -> Any:
    """Return ``a`` in the lanes where the mask holds, and ``b`` in the others."""
    kind = _common_type(a, b) or Real(32)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (a, b), strict=True)
        cast = [context.cast(builder, value, source, kind) for value, source in pairs]
        parts = zip(*(_parts(context, builder, value, kind, kind) for value in cast), strict=True)
        return _joined(builder, [builder.select(values[0], x, y) for x, y in parts], kind)

    return kind(mask, a, b), emit


@intrinsic
def anywhere(_: Any, mask: Real) -> Any:
    """True if the mask holds in any lane. Use it only to skip work that would change no lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = ir.IntType(mask.count)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], packed), packed(0))

    return types.boolean(mask), emit


@intrinsic
def pair(_: Any, real: Real, imag: Real) -> Any:
    """Return the complex number ``real + j imag``."""
    kind = Complex(real.bits, real.count)
    return kind(real, real), lambda context, builder, _, values: _joined(builder, values, kind)


def _cast_to(bits: int) -> Callable[[Lanes], Lanes]:
    def typed(_: Any, x: types.Type) -> Any:
        kind = Complex(bits) if isinstance(x, Complex) else Real(bits)
        return kind(x), lambda context, builder, _, values: context.cast(builder, *values, x, kind)

    return intrinsic(typed)


single, double = _cast_to(32), _cast_to(64)


def _pointers(context: Any, builder: Any, kind: types.Array, *values: Any) -> list[Any]:
    """Point at one column in each lane's row. Lanes past the last row repeat that row."""
    table, first, column = context.make_array(kind)(context, builder, values[0]), *values[1:3]
    rows, columns = cgutils.unpack_tuple(builder, table.shape)
    last, pointers = builder.sub(rows, rows.type(1)), []
    for lane in range(WIDTH):
        row = builder.add(first, first.type(lane))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        pointers.append(builder.gep(builder.gep(table.data, [builder.mul(row, columns)]), [column]))
    return pointers


@intrinsic
def take(_: Any, table: types.Array, first: types.Integer, column: types.Integer) -> Any:
    """Return ``table[first + lane, column]``, for a contiguous table of real numbers."""
    kind = Real(table.dtype.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(kind)(None)
        for lane, pointer in enumerate(_pointers(context, builder, table, *values)):
            vector = builder.insert_element(vector, builder.load(pointer), ir.IntType(32)(lane))
        return vector

    return kind(table, types.intp, types.intp), emit


@intrinsic
def put(_: Any, table: types.Array, first: types.Integer, column: types.Integer, x: Real) -> Any:
    """Set ``table[first + lane, column] = x``, for a contiguous table of real numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for lane, pointer in enumerate(_pointers(context, builder, table, *values)):
            builder.store(builder.extract_element(values[3], ir.IntType(32)(lane)), pointer)

    return types.void(table, types.intp, types.intp, Real(table.dtype.bitwidth)), emit


@intrinsic
def lookup(_: Any, table: types.Array, index: Real) -> Any:
    """Return ``table[index]`` for a flat, non-empty table, and ``table[0]`` for a bad index."""
    kind = Real(table.dtype.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, wanted = context.make_array(table)(context, builder, values[0]), values[1]
        (size,) = _parts(context, builder, array.nitems, types.intp, index)
        zero = wanted.type(None)
        tests = builder.fcmp_ordered(">=", wanted, zero), builder.fcmp_ordered("<", wanted, size)
        inside = builder.select(builder.and_(*tests), wanted, zero)
        places = builder.fptosi(inside, ir.VectorType(ir.IntType(32), WIDTH))
        vector = context.get_value_type(kind)(None)
        for lane in map(ir.IntType(32), range(WIDTH)):
            pointer = builder.gep(array.data, [builder.extract_element(places, lane)])
            vector = builder.insert_element(vector, builder.load(pointer), lane)
        return vector

    return kind(table, index), emit
