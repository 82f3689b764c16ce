"""The emulator is only worth having if it catches mistakes. Here is one of each kind."""

import numpy as np
import pytest

from tests.emulator import EmulatorError, emulated_cupy

KERNELS = {
    "order": "if (threadIdx.x % 32 == 0) atomicMin(&out[0], 9), out[1] = blockIdx.x * 64 + threadIdx.x;",
    "shift": "out[threadIdx.x] = __shfl_up_sync(~0u, threadIdx.x, n);",
    "overrun": "out[threadIdx.x + n] = 0;",
    "unwritten_global": "out[threadIdx.x] += 1;",
    "unwritten_shared": "if (n == 0) s[threadIdx.x] = 0; out[threadIdx.x] = s[threadIdx.x];",
    "shared_race": "s[threadIdx.x / n] = 1; __syncthreads(); out[threadIdx.x] = s[0];",
    "shared_overrun": "s[threadIdx.x + n] = 1; out[threadIdx.x] = s[threadIdx.x + n];",
    "block_race": "out[threadIdx.x] = n;",
    "divergent_barrier": "if (threadIdx.x < 32 * n) __syncthreads(); out[threadIdx.x] = 0;",
    "divergent_shuffle": "if (threadIdx.x != n) out[threadIdx.x] = __shfl_up_sync(~0u, n, 1);",
    "wide_shift": "out[threadIdx.x] = 1u << (31 + n);",
    "misaligned": "if (threadIdx.x == 0) *(unsigned long long*)(out + n) = 0;",
    "strided": "out[threadIdx.x * n] = 0;",
}
DECLARATION = 'extern "C" __global__ void {}(unsigned* out, unsigned n) {{ __shared__ unsigned s[64]; {} }}'
SOURCE = "\n".join(DECLARATION.format(name, body) for name, body in KERNELS.items())
ONE = np.uint32(1)


@pytest.fixture
def cupy():
    with emulated_cupy(sanitize=True, devices=2) as standin:
        yield standin


def kernel(cupy, name):
    module = cupy.RawModule(code=SOURCE)
    module.compile()
    return module.get_function(name)


def run(cupy, name, n=1, blocks=1, size=64):
    out = cupy.empty(size, np.uint32)
    kernel(cupy, name)((blocks,), (64,), (out, np.uint32(n)))
    return out.get()


def pinned(cupy, size):
    return np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)


def test_a_shuffle_stays_within_its_warp_and_low_lanes_keep_their_value(cupy):
    assert run(cupy, "shift", 2).tolist() == [0, 1, *range(30), 32, 33, *range(32, 62)]


def test_blocks_and_warps_run_in_any_order_and_fresh_memory_is_poisoned():
    with emulated_cupy() as cupy:
        assert {run(cupy, "order", blocks=2)[1] for _ in range(40)} == {0, 32, 64, 96}
        assert run(cupy, "order")[2] == 0xCBCBCBCB
        assert run(cupy, "unwritten_shared").min() >= 0x80808080


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("overrun", {}, "outside the kernel's arrays"),
        ("unwritten_global", {}, "unwritten global"),
        ("order", {}, "atomic on unwritten"),
        ("unwritten_shared", {}, "unwritten shared"),
        ("shared_race", {"n": 2}, "race in shared"),
        ("shared_overrun", {}, "out_of_bounds"),
        ("block_race", {"blocks": 2}, "race in global"),
        ("divergent_barrier", {}, "diverge"),
        ("divergent_shuffle", {}, "diverge"),
        ("wide_shift", {}, "shift_out_of_bounds"),
        ("misaligned", {}, "type_mismatch"),
    ],
)
def test_a_faulty_kernel_fails_its_launch(cupy, name, options, message):
    with pytest.raises(EmulatorError, match=message):
        run(cupy, name, **options)


@pytest.mark.parametrize(("stride", "sectors"), [(1, 4), (8, 32)])
def test_traffic_is_counted_in_sectors(cupy, stride, sectors):
    cupy.requests = {}
    run(cupy, "strided", stride, size=512)
    assert cupy.requests == {"strided": sectors}
    assert cupy.traffic.per_launch == cupy.traffic.per_block == 2 * sectors * 32


@pytest.mark.parametrize(
    ("grid", "arguments", "message"),
    [
        ((1,), lambda out: (out,), "takes 2 arguments"),
        ((1,), lambda out: (out, 1), "int passed for a .u32"),
        ((1,), lambda out: (out, np.uint64(1)), "uint64 passed"),
        ((1,), lambda out: (np.zeros(1, np.uint32), ONE), "passed for a .u64"),
        ((1,), lambda out: (out[::2], ONE), "not contiguous"),
        ((0,), lambda out: (out, ONE), "a grid of"),
        ((1, 65536), lambda out: (out, ONE), "a grid of"),
    ],
)
def test_a_launch_that_cupy_would_get_wrong_is_refused(cupy, grid, arguments, message):
    with pytest.raises(EmulatorError, match=message):
        kernel(cupy, "shift")(grid, (64,), arguments(cupy.empty(128, np.uint32)))


def test_copies_take_effect_only_at_their_synchronisation(cupy):
    source, target = pinned(cupy, 4), pinned(cupy, 4)
    with cupy.cuda.Stream() as stream:
        array = cupy.empty(4, np.uint8)
        source[:] = 1
        array.set(source)
        source[:] = 2
        array.get(out=target, blocking=False)
    assert target.tolist() == [0xCB] * 4
    stream.synchronize()
    assert target.tolist() == [2] * 4


def test_pinned_memory_must_outlive_its_copy(cupy):
    array = cupy.empty(4, np.uint8)
    array.set(pinned(cupy, 4))
    with pytest.raises(EmulatorError, match="pinned memory was freed"):
        array.get()


def test_device_memory_must_outlive_its_use_on_another_stream(cupy):
    array = cupy.asarray(np.zeros(4), blocking=True)
    with cupy.cuda.Stream() as stream:
        array[:] = 1
    del array
    with pytest.raises(EmulatorError, match="device memory was freed"):
        stream.synchronize()


def test_an_array_is_used_only_while_its_device_is_current(cupy):
    array = cupy.empty(4, np.uint8)
    with cupy.cuda.Device(1), pytest.raises(EmulatorError, match="do not belong together"):
        array[:] = 1
