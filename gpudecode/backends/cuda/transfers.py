"""Copies to and from the device, each with the pinned memory that lets it overlap with other work."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.cuda.device import Device, DeviceArray


class Upload:
    """A small table on its way to the device."""

    def __init__(self, device: Device, content: bytes) -> None:
        self.array: DeviceArray = device.empty(len(content))
        self._staged = device.pinned(len(content))
        self._staged[:] = np.frombuffer(content, np.uint8)

    def queue(self) -> None:
        self.array.set(self._staged)


class Download:
    """An array on its way to the host. `arrived` has its content once the stream has done the copy."""

    def __init__(self, device: Device, array: DeviceArray) -> None:
        self._array = array
        self.arrived: NDArray[Any] = device.pinned(array.nbytes).view(array.dtype).reshape(array.shape)

    def queue(self) -> None:
        self._array.get(out=self.arrived, blocking=False)
