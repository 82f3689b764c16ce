/* All that the C code needs from the operating system, for POSIX and for Windows. */
#ifndef GPUDECODE_SYSTEM_H
#define GPUDECODE_SYSTEM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* An open file: a descriptor, or on Windows a HANDLE. A descriptor there belongs to one C runtime, and this library
 * may be linked to another runtime than Python is. */
typedef intptr_t Handle;

/* Reads exactly `length` bytes, or returns false. Threads may share the file. */
bool read_at(Handle file, uint64_t offset, size_t length, void *bytes);

/* `size` is a multiple of `alignment`. Only free_aligned releases the memory. */
void *allocate_aligned(size_t alignment, size_t size);
void free_aligned(void *memory);

/* Calls `work` for each of `count` items of `item_size` bytes, each on a thread of its own, and waits for them.
 * The first item runs on the caller's thread, and so does any item whose thread cannot be started. */
enum { MOST_THREADS = 8 };
void run_on_threads(void (*work)(void *item), void *items, size_t item_size, size_t count);

/* Calls `work` unless `*is_done`, and sets that. Other callers wait meanwhile. */
void run_once(bool *is_done, void (*work)(void));

#endif
