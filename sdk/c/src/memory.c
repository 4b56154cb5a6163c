// Memory that lasts for one call.

#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>

#include "internal.h"

enum { BLOCK = 16 << 10, ALIGN = alignof(max_align_t) };

static void **owned;
static size_t owned_count, owned_capacity;
static char *next;
static size_t room;

void bs_die(const char *why) {
    fputs(why, stderr);
    fputs("\n", stderr);
    abort();
}

void *bs_adopt(void *memory) {
    if (owned_count == owned_capacity) {
        owned_capacity = owned_capacity ? 2 * owned_capacity : 32;
        owned = realloc(owned, owned_capacity * sizeof *owned);
    }
    if (!memory || !owned) bs_die("out of memory");
    return owned[owned_count++] = memory;
}

void bs_free_all(void) {
    while (owned_count) free(owned[--owned_count]);
    room = 0;
}

void *bs_alloc(size_t size) {
    if (size > BLOCK / 4) return bs_adopt(calloc(1, size));
    size = (size + ALIGN - 1) / ALIGN * ALIGN;
    if (size >= room) {
        next = bs_adopt(calloc(1, BLOCK));
        room = BLOCK;
    }
    next += size;
    room -= size;
    return next - size;
}

char *bs_vformat(const char *format, va_list arguments) {
    va_list again;
    va_copy(again, arguments);
    int length = vsnprintf(NULL, 0, format, again);
    va_end(again);
    if (length < 0) bs_die("a message cannot be formatted");
    char *text = bs_alloc((size_t)length + 1);
    vsnprintf(text, (size_t)length + 1, format, arguments);
    return text;
}

char *bs_format(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    char *text = bs_vformat(format, arguments);
    va_end(arguments);
    return text;
}
