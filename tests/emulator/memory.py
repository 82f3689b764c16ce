"""Device arrays and pinned memory for the stand-in."""

import ctypes
import weakref
from types import SimpleNamespace

import numpy as np

from tests.emulator.library import EmulatorError, Region

POISON = 0xCB
ALIGNMENT = 512  # as in CuPy's pool
SHADOW = np.dtype(
    [("written", "u4"), ("read", "u4"), ("writer", "u2"), ("reader", "u2"), ("valid", "u2"), ("fresh", "u2")]
)
WRITTEN_BY_THE_HOST = (1, 0, 0, 0, 0xF, 0)


def address(array):
    return array.__array_interface__["data"][0]


class Storage:
    """Bytes that outlive their owner, so that queued work can tell that it comes too late."""

    def __init__(self, size, stream=None, shadowed=False):
        self.size = -(-size // ALIGNMENT) * ALIGNMENT
        room = np.full(self.size + ALIGNMENT, POISON, np.uint8)
        self.bytes = room[-address(room) % ALIGNMENT :][: self.size]
        self.shadow = np.zeros(self.size // 4, SHADOW) if shadowed else None
        self.stream = stream  # whose pool it came from; None for pinned memory
        self.ready = stream is None  # whether what was queued there before the allocation is done
        self.freed = False
        self.places = []  # the address and the size of each of its arrays that a table may refer to

    def check_use(self, stream):
        """Memory goes back to the pool of its stream, where later work waits its turn. Nothing else does."""
        if self.freed and stream is not self.stream:
            raise EmulatorError(f"{'device' if self.stream else 'pinned'} memory was freed while in use")
        if not self.ready:
            raise EmulatorError("memory is used while the stream that it was allocated on may still use it")

    def is_usable(self, stream):
        return self.ready and not (self.freed and stream is not self.stream)

    def bytes_at(self, begin, size):
        return self.bytes[begin - address(self.bytes) :][:size]

    def region(self, begin, size):
        shadow = None if self.shadow is None else address(self.shadow[(begin - address(self.bytes)) // 4 :])
        return Region(begin, size, shadow)

    def shadow_of(self, values):
        start = address(values) - address(self.bytes)
        return self.shadow[start // 4 : -(-(start + values.nbytes) // 4)]


class PinnedMemory:
    """Keeps track of which host addresses are pinned."""

    def __init__(self):
        self._live = {}

    def allocate(self, size):
        storage = Storage(size)
        pointer = (ctypes.c_char * storage.size).from_buffer(storage.bytes)
        self._live[id(storage)] = storage
        weakref.finalize(pointer, self._free, storage)
        return pointer

    def _free(self, storage):
        storage.freed = True
        del self._live[id(storage)]

    def find(self, array):
        """The storage under a host array, and an alias of the array that does not keep it allocated."""
        for storage in self._live.copy().values():
            start = address(array) - address(storage.bytes)
            if 0 <= start <= storage.size - array.nbytes:
                return storage, storage.bytes[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
        return None, None


class Allocation:
    """What the views of one device array share. The memory is freed with the last of them."""

    def __init__(self, cupy, storage):
        self.cupy, self.storage = cupy, storage
        self.device = storage.stream.device
        weakref.finalize(self, cupy.release, storage)


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    """The few operations of cupy.ndarray that gpudecode uses. All are queued on the current stream."""

    def __init__(self, allocation, values):
        self._allocation, self._values = allocation, values
        self._cupy, self.storage = allocation.cupy, allocation.storage
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim
        self.size, self.nbytes, self.flags = values.size, values.nbytes, values.flags

    @property
    def device(self):
        return self._cupy.cuda.Device(self._allocation.device)

    @property
    def data(self):
        """Once its address has been asked for, any kernel may reach the array through a table."""
        if self.nbytes:
            self.storage.places.append(place := (address(self._values), self.nbytes))
            self._cupy.addressed[place] = self.storage
        return SimpleNamespace(ptr=address(self._values))

    def __array_ufunc__(self, ufunc, method, *inputs, out=(), **options):
        if method != "__call__":
            return NotImplemented
        result = self._compute(ufunc, inputs, options)
        if not out:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function, types, args, kwargs):
        return self._compute(function, args, kwargs) if function in (np.where, np.clip) else NotImplemented

    def astype(self, dtype, copy=True):
        if dtype == self.dtype and not copy:
            return self
        return self._compute(np.ndarray.astype, [self], {"dtype": dtype})

    def view(self, dtype):
        return ndarray(self._allocation, self._values.view(dtype))

    def _compute(self, function, inputs, options):
        """Queues a function that works value by value. Its shape and type are found on zeros."""
        if any(isinstance(value, np.ndarray) for value in inputs):
            raise TypeError("CuPy does not mix its arrays with NumPy's")
        host = _host_index(tuple(inputs))

        def compute(arguments):
            with np.errstate(all="ignore"):
                return function(*arguments, **options)

        early = compute([np.zeros_like(value) if isinstance(value, np.ndarray) else value for value in host])
        result = self._cupy.empty(early.shape, early.dtype)
        target = result._values
        arrays = [result, *(value for value in inputs if isinstance(value, ndarray))]
        self._queue(arrays, lambda: np.copyto(target, compute(host)), record=("elementwise", 0))
        result._mark_written()
        return result

    def _mark_written(self, stream=None):
        if self.storage.shadow is not None:
            values = self._values
            start = address(values) - address(self.storage.bytes)
            steps = (np.arange(size) * stride for size, stride in zip(values.shape, values.strides, strict=True))
            words, shadow = sum(np.ix_(*steps), start) // 4, self.storage.shadow
            spans = [words + number for number in range(max(values.itemsize // 4, 1))]
            self._queue([self], lambda: shadow.__setitem__(np.ravel(spans), WRITTEN_BY_THE_HOST), stream)

    def __len__(self):
        return len(self._values)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("a device array is not converted implicitly; use .get()")

    def __dlpack__(self, **options):
        """Hands over the memory as it is now, like a consumer that waits for no stream."""
        return self._values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()

    def region(self):
        if not self.flags.c_contiguous:
            raise EmulatorError("a kernel is given an array that is not contiguous")
        shadowed = self.storage.shadow is not None
        shadow = address(self.storage.shadow_of(self._values)) if shadowed else None
        return Region(address(self._values), self.nbytes, shadow)

    def as_bytes(self):
        """The memory itself, for a kernel that is interpreted."""
        return self._values.reshape(-1).view(np.uint8)

    def reshape(self, *shape):
        values = self._values.reshape(*shape)
        if self._is_view(values):
            return ndarray(self._allocation, values)
        return self._gather(values.shape, lambda source: source.reshape(*shape))

    @property
    def T(self):
        return ndarray(self._allocation, self._values.T)

    def copy(self):
        return self._gather(self.shape, lambda source: source)

    def __getitem__(self, index):
        if isinstance(index, ndarray) and index.dtype == bool:
            raise EmulatorError("to index by a mask waits for the device")
        if isinstance(index, ndarray):  # which may not have its values yet
            return self._compute(np.take, [self, index], {"axis": 0})
        values = self._values[_host_index(index)]
        if self._is_view(values):
            return ndarray(self._allocation, values)
        return self._gather(np.shape(values), lambda source: source[_host_index(index)])

    def __setitem__(self, index, source):
        if isinstance(source, np.ndarray) and source.size != 1:
            raise ValueError("a NumPy array cannot be assigned to a device array")
        if isinstance(index, ndarray) and index.dtype == bool:
            raise EmulatorError("to index by a mask waits for the device")
        values = self._values
        arrays, source = ([self, source], source._values) if isinstance(source, ndarray) else ([self], source)
        self._queue(arrays, lambda: values.__setitem__(_host_index(index), source))
        if self._is_view(target := values[_host_index(index)]):
            ndarray(self._allocation, target)._mark_written()

    def set(self, arr, stream=None):
        storage, host = self._host_side(arr)
        if storage is None:
            host = arr.copy()  # the driver takes pageable memory before it returns
        values = self._values
        self._queue([self], lambda: np.copyto(values, host), stream, storage, ("upload", self.nbytes))
        if self.storage.shadow is not None:
            shadow = self.storage.shadow_of(values)
            self._queue([self], lambda: shadow.fill(WRITTEN_BY_THE_HOST), stream)

    def get(self, stream=None, order="C", out=None, blocking=True):
        values, stream = self._values, stream or self._cupy.current_stream(self._allocation.device)
        if out is None:
            storage, host = None, np.empty(self.shape, self.dtype, order)
        else:
            storage, host = self._host_side(out)
        if storage is None and not blocking:
            raise EmulatorError("a copy to pageable memory cannot overlap with anything")
        host = out if host is None else host
        with self.device:
            self._queue([self], lambda: np.copyto(host, values), stream, storage, ("download", self.nbytes))
        if blocking:
            stream.synchronize()
        return host if out is None else out

    def _is_view(self, values):
        return isinstance(values, np.ndarray) and values.base is self._values.base

    def _gather(self, shape, select):
        result = self._cupy.empty(shape, self.dtype)
        source, target = self._values, result._values
        self._queue([self, result], lambda: np.copyto(target, select(source)))
        return result

    def _host_side(self, host):
        if (host.shape, host.dtype) != (self.shape, self.dtype):
            raise EmulatorError(f"a copy between {host.dtype}{host.shape} and {self.dtype}{self.shape}")
        if not (host.flags.c_contiguous and self.flags.c_contiguous):
            raise EmulatorError("a copy of an array that is not contiguous")
        return self._cupy.pinned.find(host)

    def _queue(self, arrays, action, stream=None, pinned=None, record=None):
        storages = [array.storage for array in arrays] + ([pinned] if pinned else [])
        (stream or self._cupy.current_stream()).queue(action, storages, record)


def _host_index(index):
    parts = index if isinstance(index, tuple) else (index,)
    return tuple(part._values if isinstance(part, ndarray) else part for part in parts)
