"""Device arrays for the stand-in. They compute with NumPy, and refuse what CuPy refuses."""

import collections
import operator
import types
import weakref
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Machine:
    """The pretended hardware, and a tally of what was asked of it."""

    devices: int = 2
    current: int = 0
    capacity: int = 8 * 2**30
    in_use: int = 0
    peak: int = 0
    seed: int = 0
    limit: int = 0  # of the pool; 0 is none
    failure: int = 0  # the status with which every launch and runtime call fails
    contexts: set = field(default_factory=set)  # the devices that have been set
    events: collections.Counter = field(default_factory=collections.Counter)  # transfers and waits
    launches: collections.Counter = field(default_factory=collections.Counter)
    operations: set = field(default_factory=set)  # CuPy's own, by their operands' types: each is a module


machine = Machine()
_counted = weakref.WeakValueDictionary()


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


def check_alive():
    if machine.failure:
        raise CUDARuntimeError(machine.failure)


def _release(size):
    machine.in_use -= size


def _owner(values):
    return _owner(values.base) if isinstance(values.base, np.ndarray) else values


def wrap(values):
    if isinstance(values, tuple | list):
        return tuple(map(wrap, values))
    return ndarray(np.asarray(values))


def unwrap(value):
    """The host values behind an operand, which must be on the current device or be a scalar."""
    if isinstance(value, ndarray):
        if value.device_id != machine.current:
            raise ValueError(
                f"the array is on device {value.device_id}, but device {machine.current} is current"
            )
        return value.values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if hasattr(value, "applying"):
        raise TypeError("CuPy does not take a formula")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    return value


def on_device(function, allowed=()):
    """`function` for device arrays, with only the keywords named: CuPy lacks some of NumPy's."""

    def call(*arguments, **keywords):
        if unknown := set(keywords) - set(allowed):
            raise TypeError(f"{function.__name__} has not been checked against CuPy with {unknown}")
        with np.errstate(all="ignore"):
            result = function(*unwrap(arguments), **keywords)
        if not any(isinstance(a, ndarray) and np.may_share_memory(a.values, result) for a in arguments):
            machine.launches["CuPy's own"] += 1
            machine.operations.add((function.__name__, *(str(getattr(a, "dtype", "")) for a in arguments)))
        return wrap(result)

    return call


class ndarray:
    __hash__ = None

    def __init__(self, values):
        self.values, self.device_id = values, machine.current
        owner = _owner(values)
        if id(owner) not in _counted:
            if machine.in_use + owner.nbytes > min(machine.capacity, machine.limit or machine.capacity):
                raise OutOfMemoryError(f"Out of memory allocating {owner.nbytes:,} bytes")
            _counted[id(owner)] = owner
            weakref.finalize(owner, _release, owner.nbytes)
            machine.in_use += owner.nbytes
            machine.peak = max(machine.peak, machine.in_use)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *operands, **keywords):
        return on_device(getattr(ufunc, method))(*operands, **keywords)

    def __dlpack_device__(self):
        return 2, self.device_id

    def __dlpack__(self, **_):
        return self

    @property
    def data(self):
        return types.SimpleNamespace(ptr=unwrap(self).ctypes.data)

    def get(self):
        machine.events["to host"] += 1
        return self.values.copy()

    def _index(self, key):
        parts = []
        for part in key if isinstance(key, tuple) else (key,):
            if isinstance(part, np.ndarray | list):
                machine.events["to device"] += 1
                parts.append(np.asarray(part))
            else:
                parts.append(unwrap(part))
            if getattr(parts[-1], "dtype", None) == np.bool_:
                machine.events["wait"] += 1
        return tuple(parts)

    def __getitem__(self, key):
        return wrap(self.values[self._index(key)])

    def __setitem__(self, key, value):
        unwrap(self)[self._index(key)] = unwrap(value)

    def __len__(self):
        return len(self.values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))


def _scalar(kind):
    def read(self):
        machine.events["wait"] += 1
        return kind(self.values)

    return read


for _name in ("shape", "strides", "itemsize", "dtype", "size", "ndim", "nbytes", "flags"):
    setattr(ndarray, _name, property(operator.attrgetter(f"values.{_name}")))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", _scalar(_kind))
for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or", "matmul"):
    for _form in ("", "r", "i"):
        if hasattr(np.ndarray, _method := f"__{_form}{_name}__"):
            setattr(ndarray, _method, on_device(getattr(np.ndarray, _method)))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert"):
    setattr(ndarray, f"__{_name}__", on_device(getattr(np.ndarray, f"__{_name}__")))
for _name in ("sum", "mean", "min", "max", "any", "all"):
    setattr(ndarray, _name, on_device(getattr(np.ndarray, _name), ("axis", "keepdims")))
for _name in ("astype", "copy", "reshape", "transpose", "view"):
    setattr(ndarray, _name, on_device(getattr(np.ndarray, _name)))
ndarray.T = property(ndarray.transpose)
