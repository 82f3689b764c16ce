/* system.h says what each function does. kernels/cpu includes this file. */
#define _POSIX_C_SOURCE 200809L
#define _FILE_OFFSET_BITS 64

#include "system.h"

typedef struct {
    void (*work)(void *item);
    void *item;
} Call;

#ifdef _WIN32

#define WIN32_LEAN_AND_MEAN
#include <malloc.h>
#include <windows.h>

bool read_at(Handle file, uint64_t offset, size_t length, void *bytes)
{
    OVERLAPPED place = {.Offset = (DWORD)offset, .OffsetHigh = (DWORD)(offset >> 32)};
    DWORD received;
    return length <= MAXDWORD && ReadFile((HANDLE)file, bytes, (DWORD)length, &received, &place) && received == length;
}

void *allocate_aligned(size_t alignment, size_t size) { return _aligned_malloc(size, alignment); }
void free_aligned(void *memory) { _aligned_free(memory); }

typedef HANDLE Thread;

static DWORD WINAPI make_call(void *call)
{
    ((Call *)call)->work(((Call *)call)->item);
    return 0;
}

static bool start(Thread *thread, Call *call) { return (*thread = CreateThread(NULL, 0, make_call, call, 0, NULL)); }

static void join(Thread thread)
{
    WaitForSingleObject(thread, INFINITE);
    CloseHandle(thread);
}

static SRWLOCK once_lock = SRWLOCK_INIT;
static void lock(void) { AcquireSRWLockExclusive(&once_lock); }
static void unlock(void) { ReleaseSRWLockExclusive(&once_lock); }

#else

#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

bool read_at(Handle file, uint64_t offset, size_t length, void *bytes)
{
    return pread((int)file, bytes, length, (off_t)offset) == (ssize_t)length;
}

void *allocate_aligned(size_t alignment, size_t size) { return aligned_alloc(alignment, size); }
void free_aligned(void *memory) { free(memory); }

typedef pthread_t Thread;

static void *make_call(void *call)
{
    ((Call *)call)->work(((Call *)call)->item);
    return NULL;
}

static bool start(Thread *thread, Call *call) { return pthread_create(thread, NULL, make_call, call) == 0; }
static void join(Thread thread) { pthread_join(thread, NULL); }

static pthread_mutex_t once_lock = PTHREAD_MUTEX_INITIALIZER;
static void lock(void) { pthread_mutex_lock(&once_lock); }
static void unlock(void) { pthread_mutex_unlock(&once_lock); }

#endif

void run_on_threads(void (*work)(void *item), void *items, size_t item_size, size_t count)
{
    Call calls[MOST_THREADS];
    Thread threads[MOST_THREADS];
    bool is_started[MOST_THREADS];
    for (size_t i = count; i-- > 0;) {
        calls[i] = (Call){work, (char *)items + i * item_size};
        is_started[i] = i > 0 && start(&threads[i], &calls[i]);
    }
    for (size_t i = 0; i < count; i++) {
        if (is_started[i])
            join(threads[i]);
        else
            work(calls[i].item);
    }
}

void run_once(bool *is_done, void (*work)(void))
{
    if (__atomic_load_n(is_done, __ATOMIC_ACQUIRE))
        return;
    lock();
    if (!*is_done)
        work();
    __atomic_store_n(is_done, true, __ATOMIC_RELEASE);
    unlock();
}
