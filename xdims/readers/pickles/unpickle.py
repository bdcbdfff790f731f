"""Unpickle data without running the file's code.

A pickle can call whatever it can name, so it may name only the data types listed here.
Those that can be misused are replaced by guards: see each for what it prevents.
"""

from __future__ import annotations

import importlib
import math
import pathlib
import pickle
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import IO, TYPE_CHECKING, Any, ClassVar, Literal, NoReturn

import numpy as np
import pandas as pd

from xdims.errors import FormatError, require
from xdims.model import limits
from xdims.readers.nested.size import check_size
from xdims.readers.pickles import trusting

if TYPE_CHECKING:
    from zoneinfo import ZoneInfo

#: By the module that they are imported from today.
_ALLOWED = {
    "builtins": "bool complex dict float frozenset int list range set slice str tuple",
    "collections": "Counter OrderedDict defaultdict deque",
    "datetime": "date datetime time timedelta timezone",
    "decimal": "Decimal",
    "dateutil.tz.tz": "tzoffset tzutc",
    "numpy": "dtype",
    "numpy._core._internal": "_convert_to_stringdtype_kwargs",
    "pandas": (
        "BooleanDtype Categorical CategoricalDtype CategoricalIndex DataFrame DatetimeIndex "
        "DatetimeTZDtype Float32Dtype Float64Dtype Index Int8Dtype Int16Dtype Int32Dtype "
        "Int64Dtype Interval IntervalDtype IntervalIndex MultiIndex NA Period PeriodDtype "
        "PeriodIndex RangeIndex Series StringDtype TimedeltaIndex Timedelta Timestamp UInt8Dtype "
        "UInt16Dtype UInt32Dtype UInt64Dtype"
    ),
    "pandas.arrays": (
        "ArrowStringArray BooleanArray DatetimeArray FloatingArray IntegerArray IntervalArray "
        "PeriodArray StringArray TimedeltaArray"
    ),
    "pandas.tseries.offsets": (
        "BusinessDay Day Hour Micro Milli Minute MonthBegin MonthEnd Nano QuarterEnd Second Week "
        "YearBegin YearEnd"
    ),
    "pandas.core.internals.managers": "BlockManager SingleBlockManager",
    "pandas.core.indexes.base": "_new_Index",
    "pandas.core.indexes.datetimes": "_new_DatetimeIndex",
    "pandas.core.indexes.interval": "_new_IntervalIndex",
    "pandas._libs.arrays": "__pyx_unpickle_NDArrayBacked",
    "pandas._libs.interval": "__pyx_unpickle_IntervalMixin",
    "pandas._libs.internals": "_unpickle_block",
    "pandas._libs.tslibs.period": "_unpickle_period",
    "pandas._libs.tslibs.timedeltas": "_timedelta_unpickle",
    "pandas._libs.tslibs.timestamps": "_unpickle_timestamp",
    "pyarrow.lib": "py_buffer type_for_alias",
}
# Libraries move their classes between modules, so a name is looked up by its package.
_HOMES = {
    (module.partition(".")[0], name): (module, name)
    for module, names in _ALLOWED.items()
    for name in names.split()
}
_HOMES |= {
    ("builtins", "long"): ("builtins", "int"),
    ("builtins", "unicode"): ("builtins", "str"),
    ("builtins", "xrange"): ("builtins", "range"),
    **{("pandas", f"{kind}64Index"): ("pandas", "Index") for kind in ("Int", "UInt", "Float")},
}
_PACKAGES = {"__builtin__": "builtins", "copy_reg": "copyreg"}


def refusal(what: str) -> FormatError:
    return FormatError(
        f"it holds a pickled {what}, and unpickling that could run the file's code. "
        "If you trust the file, pass trusted=True (--trusted)."
    )


class _Named:
    """A name that a pickle may pass to a guard, but not call."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *args: object) -> NoReturn:
        raise refusal(f"call of {self.name}")


def _reconstruct(kind: object, shape: Iterable[int], code: object) -> np.ndarray:
    """Calling ndarray itself could read bytes as object pointers."""
    if not isinstance(kind, _Named) or tuple(shape) != (0,):
        raise refusal("array of an unusual kind")
    return np.empty(0, np.int8)


def _masked(*args: object) -> np.ma.MaskedArray:
    return np.ma.MaskedArray(np.empty(0), np.empty(0, bool))


def _from_buffer(
    buffer: bytes,
    dtype: np.dtype,
    shape: tuple[int, ...],
    order: Literal["C", "F"],
    axes: Sequence[int] | None = None,
) -> np.ndarray:
    flat = np.frombuffer(buffer, dtype)  # which refuses dtypes that hold objects
    if axes is not None:
        return flat.reshape(shape).transpose(axes)
    return flat.reshape(shape, order=order)


def _scalar(dtype: np.dtype, content: bytes | str = b"") -> np.generic:
    if dtype.hasobject:
        raise refusal("NumPy scalar that holds objects")
    if isinstance(content, str):
        content = content.encode("latin-1")
    return np.frombuffer(content, dtype, 1)[0] if dtype.itemsize else dtype.type()


def _encode(text: str, codec: str) -> bytes:
    """Other codecs would import modules by name."""
    if codec not in ("latin1", "latin-1"):
        raise refusal(f"text in the codec {codec!r}")
    return text.encode("latin-1")


def _bytes(kind: type) -> Callable[..., object]:
    def build(content: Any = b"", *codec: str) -> object:
        if isinstance(content, int):  # would allocate that many
            raise refusal(f"{kind.__name__} of a given size")
        return kind(_encode(content, *codec) if codec else content)

    return build


def _getattr(owner: object, name: str) -> Callable[..., ZoneInfo]:
    """Time zones pickle through getattr, which would otherwise reach any function."""
    if isinstance(owner, _Named) and owner.name == "zoneinfo.ZoneInfo" and name == "_unpickle":
        return _zone
    raise refusal("builtins.getattr")


def _zone(key: str, *rest: object) -> ZoneInfo:
    import zoneinfo

    return zoneinfo.ZoneInfo(key)


def _path(kind: type[pathlib.PurePath]) -> Callable[..., str]:
    """As text, which can touch no file."""

    def build(*parts: str) -> str:
        limits.spend(sum(map(len, parts)))
        return str(kind(*parts))

    return build


def _arrow() -> ModuleType:
    return require("pyarrow", "parquet", "A DataFrame with Arrow strings")


def _arrow_array(state: object) -> object:
    """Arrow trusts the offsets that it is given."""
    array = _arrow().lib._restore_array(state)
    array.validate(full=True)
    return array


_GUARDS: dict[tuple[str, str], object] = {
    ("_codecs", "encode"): _encode,
    ("builtins", "bytearray"): _bytes(bytearray),
    ("builtins", "bytes"): _bytes(bytes),
    ("builtins", "getattr"): _getattr,
    ("numpy", "_frombuffer"): _from_buffer,
    ("numpy", "_mareconstruct"): _masked,
    ("numpy", "_reconstruct"): _reconstruct,
    ("numpy", "scalar"): _scalar,
    ("numpy", "record"): np.void,
    **{("pathlib", name): _path(pathlib.PurePosixPath) for name in ("PosixPath", "PurePosixPath")},
    **{
        ("pathlib", name): _path(pathlib.PureWindowsPath)
        for name in ("WindowsPath", "PureWindowsPath")
    },
    # pandas 2 and 3 each have only one of these names.
    **{("pandas", name): lambda *_: pd.NaT for name in ("_nat_unpickle", "__nat_unpickle")},
    ("pyarrow", "_restore_array"): _arrow_array,
    ("pytz", "_UTC"): lambda: _zone("UTC"),
    ("pytz", "_p"): _zone,
    ("zoneinfo", "ZoneInfo._unpickle"): _zone,
    ("zoneinfo", "ZoneInfo"): _Named("zoneinfo.ZoneInfo"),
    **{
        ("numpy", name): _Named(f"numpy.{name}")
        for name in ("MaskedArray", "matrix", "ndarray", "recarray")
    },
}


def _set_dtype_state(dtype: Any, state: Any) -> None:
    """A dtype's state can claim that object pointers are plain bytes, or lie outside it."""
    trial: Any = np.dtype(dtype.str, False, True)
    trial.__setstate__(state)
    if trial.names is not None:
        fields = [trial.fields[name] for name in trial.names]
        layout = {"names": trial.names, "itemsize": trial.itemsize}
        layout |= {"formats": [f[0] for f in fields], "offsets": [f[1] for f in fields]}
        honest = np.dtype(layout)  # type: ignore[call-overload]
    else:
        honest = np.dtype(trial.subdtype or trial.str)
    aligned = 0x80
    if (honest.flags ^ trial.flags) & ~aligned & 0xFF or honest.itemsize != trial.itemsize:
        raise refusal("dtype that contradicts itself")
    dtype.__setstate__(state)


class _Metered:
    """Compressed, a few kilobytes can hold gigabytes."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        limits.spend(size)
        if len(content := self._file.read(size)) < size:
            raise EOFError("it ends within a pickle")
        return content

    def readline(self) -> bytes:
        line = self._file.readline(2**30)
        limits.spend(len(line))
        if not line.endswith(b"\n"):
            raise EOFError("it ends within a pickle")
        return line


def _check_call(function: Any, arguments: Iterable[object]) -> None:
    """Ordinary pickles make none of these calls."""
    if function is str or (function in (pd.DataFrame, pd.Series) and arguments):
        raise refusal(f"call of {function.__name__}")  # str imports codecs by name
    if str(getattr(function, "__module__", "")).startswith(("pandas", "pyarrow")):
        given = [x for item in arguments for x in (item.values() if type(item) is dict else [item])]
        if any(isinstance(item, str) and "dateutil/" in item for item in given):
            raise refusal("time zone that names a file")
        if any(isinstance(item, list) for item in given):
            check_size(given)


class Guarded(pickle._Unpickler):
    """The Python unpickler, since only there can BUILD, which sets state, be checked."""

    stack: list[Any]
    read: Callable[[int], bytes]
    dispatch: ClassVar[Any] = dict(pickle._Unpickler.dispatch)

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(_Metered(file), encoding="latin1")
        self._tuples: dict[int, tuple[object, int, int]] = {}
        self._unset: dict[int, np.dtype] = {}

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        key = (_PACKAGES.get(package, package), name)
        if key in _GUARDS:
            return _GUARDS[key]
        if trusting.is_joblib_array(module, name):
            raise FormatError(
                "joblib wrote it, and its files are read only in a way that could run their code. "
                "If you trust the file, pass trusted=True (--trusted)."
            )
        if key not in _HOMES:
            raise refusal(f"{module}.{name}")
        home, name = _HOMES[key]
        if package == "pyarrow":
            _arrow()
        return getattr(importlib.import_module(home), name)

    def load_reduce(self) -> None:
        _check_call(*self.stack[-2:])
        makes_dtype = self.stack[-2] is np.dtype
        if makes_dtype:  # always a fresh copy, so that its state is nobody else's
            self.stack[-1] = (self.stack[-1][0], False, True)
            if not isinstance(self.stack[-1][0], str) and self.stack[-1][0] is not np.void:
                raise refusal("dtype of an unusual kind")
        super().load_reduce()  # type: ignore[misc]
        if makes_dtype:
            self._unset[id(self.stack[-1])] = self.stack[-1]
        elif isinstance(self.stack[-1], range | pd.RangeIndex):
            limits.spend(8 * len(self.stack[-1]))

    def load_newobj(self) -> None:
        _check_call(*self.stack[-2:])
        super().load_newobj()  # type: ignore[misc]

    def load_bytearray8(self) -> None:
        """The standard one fills as many bytes as the file claims before it reads any."""
        size = int.from_bytes(self.read(8), "little")
        if len(content := self.read(size)) < size:
            raise EOFError("it ends within an array")
        self.stack.append(bytearray(content))

    def weigh_tuple(self) -> None:
        """Hashing nested tuples visits every path through them, on the C stack."""
        made = self.stack[-1]
        inner = [self._tuples.get(id(x), (x, len(x), 1)) for x in made if type(x) is tuple]
        if inner:
            weight, depth = sum(x[1] for x in inner) + len(made), max(x[2] for x in inner) + 1
            self._tuples[id(made)] = made, weight, depth
            if depth > 8:
                limits.check_nesting(depth)
                limits.spend(objects=weight)

    def refuse_opcode(self) -> None:
        raise refusal("object of an unusual kind")

    def load_build(self) -> None:
        target, state = self.stack[-2:]
        if isinstance(target, np.dtype):
            if self._unset.pop(id(target), None) is None:
                raise refusal("change to a dtype that is in use")
            _set_dtype_state(target, self.stack.pop())
            return
        if callable(target) and not isinstance(target, pd.offsets.BaseOffset):
            raise refusal("change to a class or function")
        if isinstance(target, np.ndarray):
            _check_array_state(
                target, state[:5] if isinstance(target, np.ma.MaskedArray) else state
            )
        super().load_build()  # type: ignore[misc]

    dispatch[pickle.REDUCE[0]] = load_reduce
    dispatch[pickle.BUILD[0]] = load_build
    dispatch[pickle.NEWOBJ[0]] = load_newobj
    dispatch[pickle.BYTEARRAY8[0]] = load_bytearray8
    # These call a class by other ways than REDUCE, or find one through copyreg's registry.
    dispatch |= dict.fromkeys(
        pickle.INST + pickle.OBJ + pickle.NEWOBJ_EX + pickle.EXT1 + pickle.EXT2 + pickle.EXT4,
        refuse_opcode,
    )


def _weighing(opcode: int) -> Callable[[Any], None]:
    def load_tuple(unpickler: Any) -> None:
        pickle._Unpickler.dispatch[opcode](unpickler)
        unpickler.weigh_tuple()

    return load_tuple


_TUPLES = pickle.TUPLE + pickle.TUPLE1 + pickle.TUPLE2 + pickle.TUPLE3
Guarded.dispatch |= {opcode: _weighing(opcode) for opcode in _TUPLES}


def _check_array_state(array: np.ndarray, state: Any) -> None:
    """NumPy trusts a list of objects to be as long as the shape says."""
    shape, content = state[-4], state[-1]
    limits.spend(0 if len(content) else math.prod(shape))  # values of no bytes each
    if array.size or (isinstance(content, list) and len(content) != np.prod(shape, dtype=object)):
        raise refusal("array whose shape contradicts its content")


def load(file: IO[bytes], *, trusted: bool) -> Any:
    """The next object in ``file``."""
    if not trusted:
        return Guarded(file).load()
    try:
        return trusting.load(file)
    except (ImportError, AttributeError) as error:
        raise FormatError(
            f"it needs code that is not installed here ({error}). Install its package."
        ) from error
