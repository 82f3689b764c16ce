"""How the host drives a device, seen through the emulator's log, and what it says when it cannot."""

import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import gpudecode_kernels
import numpy as np
import pytest

from gpudecode.backends.cuda import SelfCheckError, compiler, driver, open_backend
from gpudecode.backends.cuda import backend as backend_module
from gpudecode.backends.cuda.backend import Chunk
from gpudecode.backends.cuda.frames import Cut
from gpudecode.backends.cuda.quantities import Points, Quantity
from gpudecode.backends.cuda.staging import TILE
from gpudecode.backends.cuda.streams import CALLS, Streams
from gpudecode.backends.protocol import FieldSum, Reducer
from gpudecode.errors import BackendError, DeviceError
from tests.backends.cases import (
    KELVIN,
    STATISTICS,
    assert_same_bits,
    assorted,
    check,
    check_statistics,
    decode,
    taken,
    weather,
)
from tests.emulator import emulated_cupy
from tests.emulator.standin import CUDARuntimeError, Stream
from tests.support import packer

POINTS = 4 * TILE
CASES = [packer.jma(weather(random.Random(seed), POINTS), KELVIN) for seed in range(8)]
BATCH = [case.packed for case in CASES]
ROW_BYTES = 4 * POINTS


@pytest.fixture
def cupy():
    with emulated_cupy(devices=2) as standin:
        yield standin


@pytest.fixture
def backend(cupy):
    opened = open_backend(1)
    cupy.log.clear()
    return opened


def sizes(cupy, what):
    return [record.size for record in cupy.log if record.what == what]


def fields_per_piece(cupy):
    return sizes(cupy, "scan_groups")


def assert_decodes(backend):
    out, faults = decode(backend, BATCH, POINTS)
    assert faults == {}
    assert_same_bits(out, [case.expected for case in CASES])


def compress(backend):
    chunks = [Chunk([Quantity([FieldSum([field])])], [0]) for field in BATCH]
    return backend.compress(chunks, Points(POINTS), Cut(1, (POINTS,), (POINTS,)))


def raising(error):
    def function(*arguments):
        raise error

    return function


class TestTransfers:
    @pytest.mark.parametrize("copies", [1, 20])
    def test_a_mixed_batch_is_one_upload_and_twelve_launches_with_no_wait_between(self, cupy, backend, copies):
        cases = [packer.masked(case, [1, 0] * 99) for case in taken(backend, assorted(random.Random(0), 99))]
        decode(backend, [case.packed for case in cases] * copies, 198)
        assert [record.what for record in cupy.log] == [
            "upload",
            *("count_marks", "scan_marks", "sum_groups", "scan_groups"),
            *("list_marks", "list_groups", "sum_strips", "scan_strips", "write_strips"),
            *("sum_tiles", "scan_tiles", "write_float32"),
            *("download", "download", "wait"),
        ]

    def test_only_packed_bytes_go_up_and_a_shared_bitmap_goes_once(self, cupy, backend):
        bitmap = b"\xaa" * (2 * POINTS // 8)
        decode(backend, [field._replace(bitmap=bitmap) for field in BATCH], 2 * POINTS)
        packed = sum(len(field.data) for field in BATCH) + len(bitmap)
        assert packed < sum(sizes(cupy, "upload")) < packed + 176 * len(BATCH) + 768

    def test_only_status_words_come_down_when_values_stay_on_the_device(self, cupy, backend):
        backend.decode_on_device(BATCH, POINTS, np.float32)
        assert sizes(cupy, "download") == [128]

    def test_only_statistics_come_down_from_a_reduction(self, cupy, backend):
        assert isinstance(backend, Reducer)
        check_statistics(backend, [FieldSum([field]) for field in BATCH], POINTS, STATISTICS[:2])
        assert sizes(cupy, "download") == [128, 2 * ROW_BYTES]
        assert len(sizes(cupy, "wait")) == 1

    def test_three_pieces_are_in_flight_on_three_streams(self, cupy, backend, monkeypatch):
        monkeypatch.setattr(backend_module, "PIECE_POINTS", 2 * POINTS)
        assert_decodes(backend)
        steps = [record for record in cupy.log if record.what in ("upload", "wait")]
        assert [step.what for step in steps] == ["upload"] * 3 + ["wait", "upload"] + ["wait"] * 3
        assert len({step.stream for step in steps[:3]}) == 3

    def test_arrays_are_complete_before_they_are_handed_on_by_dlpack(self, backend):
        values, _ = backend.decode_on_device(BATCH, POINTS, np.float64)
        assert_same_bits(np.from_dlpack(values), [case.expected for case in CASES])
        assert np.from_dlpack(backend.upload(np.arange(3.0))).tolist() == [0, 1, 2]

    def test_an_interrupted_call_leaves_nothing_queued(self, cupy, backend, monkeypatch):
        with monkeypatch.context() as patch:
            patch.setattr(Stream, "record", raising(KeyboardInterrupt()))
            with pytest.raises(KeyboardInterrupt):
                decode(backend, BATCH, POINTS)
        assert not any(record.stream.pending for record in cupy.log if record.stream)
        assert_decodes(backend)

    def test_work_touches_only_the_chosen_device_from_any_thread(self, cupy, backend):
        with ThreadPoolExecutor(2 * CALLS) as pool:
            list(pool.map(lambda case: check(backend, case), CASES))
        assert backend.upload(np.zeros(1)).device.id == 1
        assert cupy.contexts == {1}

    def test_a_thread_that_had_no_device_can_go_on_with_the_array(self, backend):
        def script():
            values, _ = backend.decode_on_device(BATCH, POINTS, np.float32)
            values[0] = 7
            return values.get()[0, 0]

        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(script).result() == 7

    def test_a_thread_keeps_the_device_that_it_had_chosen(self, cupy):
        backend = open_backend(0)
        cupy.cuda.runtime.setDevice(1)
        assert_decodes(backend)
        assert cupy.current_device() == 1

    def test_only_frames_and_their_sizes_come_down_and_they_stay_in_pinned_memory(self, cupy, backend):
        frames = [frame for of_chunk in compress(backend) for frame in of_chunk]
        assert sizes(cupy, "download") == [128, 4 * (len(BATCH) + 1), sum(map(len, frames))]
        assert sum(map(len, frames)) < 0.7 * len(BATCH) * ROW_BYTES
        assert all(cupy.pinned.find(np.asarray(frame))[0] for frame in frames)

    def test_only_the_points_that_are_taken_come_down(self, cupy, backend):
        points = Points(POINTS, backend.upload(np.array([5, 3, 8000], np.uint32)))
        results = backend.compute([Quantity([FieldSum([field])]) for field in BATCH], points)
        assert_same_bits(np.concatenate(results), [case.expected[[5, 3, 8000]] for case in CASES])
        assert sizes(cupy, "download") == [128, 4 * 3 * len(BATCH)]

    def test_other_pieces_are_queued_while_one_waits_for_its_frames(self, cupy, backend, monkeypatch):
        monkeypatch.setattr(backend_module, "PIECE_POINTS", 2 * POINTS)
        compress(backend)
        steps = [record.what for record in cupy.log if record.what in ("encode_blocks", "wait")]
        assert steps == ["encode_blocks"] * 3 + ["wait"] * 4 + ["encode_blocks"] + ["wait"] * 4

    def test_a_fault_of_the_device_is_named(self, cupy, backend):
        cupy.fails_after = 0
        with pytest.raises(DeviceError, match=r"^CUDA device 1 has failed \(cudaError 700\)$"):
            decode(backend, BATCH, POINTS)

    def test_a_packing_that_the_kernels_do_not_take_is_refused(self, backend):
        with pytest.raises(ValueError, match=r"packing 5\.4"):
            decode(backend, [packer.ieee([1.0], 32).packed], 1)


class TestMemory:
    def test_pieces_are_sized_to_free_memory(self, cupy, backend):
        cupy.memory = 16 * ROW_BYTES
        assert_decodes(backend)
        assert fields_per_piece(cupy) == [2] * 4

    def test_pieces_are_halved_when_memory_runs_out_all_the_same(self, cupy, backend):
        cupy.memory, cupy.hidden = 3 * ROW_BYTES, 1 << 30
        assert_decodes(backend)
        assert fields_per_piece(cupy) == [2] + [1] * 6

    def test_pieces_are_halved_when_host_memory_cannot_be_pinned(self, cupy, backend):
        cupy.pinnable = 4 * ROW_BYTES
        assert_decodes(backend)
        assert fields_per_piece(cupy) == [4, 4]

    def test_chunks_are_compressed_one_by_one_where_memory_is_short(self, cupy, backend):
        expected = [bytes(frame) for (frame,) in compress(backend)]
        cupy.memory, cupy.hidden = 5 * ROW_BYTES, 1 << 30
        cupy.log.clear()
        assert [bytes(frame) for (frame,) in compress(backend)] == expected
        assert fields_per_piece(cupy) == [1] * 8

    def test_threads_take_turns_where_there_is_room_for_one_field(self, cupy, backend):
        cupy.memory = 3 * ROW_BYTES // 2
        with ThreadPoolExecutor(CALLS + 2) as pool:
            list(pool.map(assert_decodes, [backend] * (CALLS + 2)))

    def test_a_call_that_finds_no_memory_tries_again_when_the_others_have_left(self, backend):
        streams, inside, refused = Streams(backend.device), threading.Event(), threading.Event()

        def hold(_):
            inside.set()
            refused.wait()
            sum(range(10**6))  # gives a retry that does not wait the chance to run
            inside.clear()

        def need_all(_):
            if inside.is_set():
                refused.set()
                raise MemoryError
            return "done"

        with ThreadPoolExecutor(1) as pool:
            pool.submit(streams.run, hold)
            inside.wait()
            assert streams.run(need_all) == "done"

    @pytest.mark.parametrize(
        "call",
        [
            lambda backend: decode(backend, BATCH, POINTS),
            lambda backend: backend.decode_on_device(BATCH, POINTS, np.float32),
            lambda backend: backend.reduce([FieldSum(BATCH)], STATISTICS[:1], np.empty((1, POINTS), "f4")),
            lambda backend: backend.upload(np.zeros(POINTS)),
            compress,
        ],
        ids=["decode", "decode_on_device", "reduce", "upload", "compress"],
    )
    def test_too_little_memory_is_an_error_that_does_no_lasting_harm(self, cupy, backend, call):
        cupy.memory = ROW_BYTES // 2
        with pytest.raises(DeviceError, match="CUDA device 1 has too little free memory"):
            call(backend)
        cupy.memory = 1 << 30
        assert_decodes(backend)

    def test_a_call_keeps_no_device_memory(self, cupy, backend):
        assert_decodes(backend)
        check_statistics(backend, [FieldSum(BATCH)], POINTS, STATISTICS[:1])
        compress(backend)
        with backend.device.current():
            assert cupy.used_bytes() == 0


class TestOpening:
    def test_importing_the_back_end_imports_neither_cupy_nor_the_samples(self):
        code = "import sys, gpudecode.backends.cuda; print(*sys.modules)"
        modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
        assert not {"cupy", "gpudecode.samples"} & set(modules)

    def test_the_self_check_runs_every_kernel_once_for_each_device(self, cupy):
        first = open_backend()
        assert {record.what for record in cupy.log} >= set(first.device._kernels)
        cupy.log.clear()
        assert open_backend(0) is first
        assert not cupy.log
        assert open_backend(1) is not first
        assert cupy.log

    def test_a_device_that_gets_values_wrong_is_refused_every_time(self):
        with emulated_cupy(faulty=True):
            for _ in range(2):
                with pytest.raises(SelfCheckError, match="differs from NumPy on subnormal values in float32"):
                    open_backend()

    def test_a_device_that_gets_statistics_wrong_is_refused(self, cupy):
        cupy.edit = lambda source: source.replace("squares / summary.count", "squares / (summary.count - 1)")
        with pytest.raises(SelfCheckError, match="SPREAD"):
            open_backend()

    @pytest.mark.parametrize(
        ("error", "message"),
        [
            (
                ModuleNotFoundError(name="cupy"),
                r"^CuPy is not installed.* the cuda12 extra, or `pip install cupy-cuda12x",
            ),
            (
                ImportError("\n====\nlibcudart.so.12: no such file\n"),
                r"^CuPy does not load \(libcudart.*\); re",
            ),
        ],
    )
    def test_without_cupy_the_error_says_what_to_install(self, monkeypatch, error, message):
        monkeypatch.setattr(driver, "import_cupy", raising(error))
        monkeypatch.setattr(driver, "has_driver", lambda: True)
        with pytest.raises(BackendError, match=message):
            open_backend()

    @pytest.mark.parametrize(
        ("status", "version", "message"),
        [
            (35, 0, "^no NVIDIA driver; install version 525"),
            (35, 11080, "^the NVIDIA driver is too old"),
            (100, 12090, r"^there is no CUDA device 0 \(the driver shows none\)"),
            (802, 12090, "^the GPUs are not ready; .* nvidia-fabricmanager"),
            (803, 12090, "^the NVIDIA kernel module and libcuda have different versions; reboot"),
            (999, 12090, r"^CUDA does not start \(cudaError 999\)"),
            (3, 12090, "^CUDA does not start.* forked"),
        ],
    )
    def test_without_a_working_driver_the_error_says_why(self, cupy, status, version, message):
        cupy.cuda.runtime.getDeviceCount = raising(CUDARuntimeError(status))
        cupy.cuda.runtime.driverGetVersion = lambda: version
        with pytest.raises(BackendError, match=message):
            open_backend()

    def test_the_real_cupy_without_a_driver_says_just_that(self):
        if pytest.importorskip("cupy").cuda.runtime.driverGetVersion():
            pytest.skip("this machine has a driver")
        with pytest.raises(BackendError, match=r"^no NVIDIA driver;[^\n]*$"):
            open_backend()

    @pytest.mark.parametrize("index", [2, -1])
    def test_a_device_that_is_not_there_is_named(self, cupy, index):
        assert driver.count_devices() == 2
        with pytest.raises(BackendError, match=rf"no CUDA device {index} \(the driver shows 2,"):
            open_backend(index)

    def test_a_compiler_log_is_cut_to_its_error(self, cupy):
        cupy.edit = lambda source: source + "nonsense;"
        with pytest.raises(BackendError, match=r"^the kernels do not compile [^\n]*blosc.cu[^\n]*cuda12[^\n]*$"):
            open_backend()

    def test_a_device_that_is_busy_is_an_error_of_the_back_end(self, cupy):
        cupy.cuda.runtime.memGetInfo = raising(CUDARuntimeError(46))
        with pytest.raises(BackendError, match=r"device 0 has failed \(cudaError 46\)") as caught:
            open_backend()
        assert not isinstance(caught.value, DeviceError)

    def test_kernels_that_were_compiled_ahead_are_not_compiled_again(self, cupy, monkeypatch, tmp_path):
        monkeypatch.setattr(compiler, "AHEAD_FOLDER", tmp_path)
        monkeypatch.setattr(compiler, "machine_code", lambda source, architecture: source.encode())
        cupy.cuda.nvrtc = SimpleNamespace(getSupportedArchs=lambda: [70, 75, 90])
        compiler.compile_ahead()
        assert sorted(path.suffixes[0] for path in tmp_path.iterdir()) == [".sm_75", ".sm_90"]
        open_backend(0)
        assert not sizes(cupy, "compile")

    @pytest.mark.parametrize("fault", ["damaged", "of another release"])
    def test_unfit_machine_code_is_passed_over(self, cupy, monkeypatch, tmp_path, fault):
        monkeypatch.setattr(compiler, "AHEAD_FOLDER", tmp_path)
        source = gpudecode_kernels.source()
        if fault == "damaged":
            compiler._path_for(source, 75).write_text("")
        else:
            compiler._path_for(source + " ", 75).write_text(source)
        open_backend(0)
        assert len(sizes(cupy, "compile")) == 1
