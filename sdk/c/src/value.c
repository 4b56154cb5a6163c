// Reads and builds values.

#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "internal.h"

bs_type bs_type_of(const bs_value *value) { return value ? value->type : BS_NULL; }

size_t bs_length(const bs_value *value) {
    return bs_type_of(value) >= BS_STRING ? value->length : 0;
}

// Gives the object's length if it has no such key.
static size_t position(const bs_value *object, const char *key) {
    size_t index = 0, length = strlen(key);
    for (; index < object->length; index++) {
        const bs_value *other = object->items[2 * index];
        if (other->length == length && memcmp(other->text, key, length) == 0) break;
    }
    return index;
}

bs_value *bs_get(const bs_value *object, const char *key) {
    return bs_type_of(object) == BS_OBJECT ? bs_at(object, position(object, key)) : NULL;
}

bs_value *bs_at(const bs_value *value, size_t index) {
    if (bs_type_of(value) < BS_ARRAY || index >= value->length) return NULL;
    return (bs_value *)value->items[value->type == BS_OBJECT ? 2 * index + 1 : index];
}

const char *bs_key_at(const bs_value *object, size_t index) {
    if (bs_type_of(object) != BS_OBJECT || index >= object->length) return NULL;
    return object->items[2 * index]->text;
}

const char *bs_as_string(const bs_value *value) {
    return bs_type_of(value) == BS_STRING ? value->text : NULL;
}

bool bs_as_bool(const bs_value *value, bool *out) {
    if (bs_type_of(value) != BS_BOOL) return false;
    *out = value->length;
    return true;
}

static bool is_number(const bs_value *value) {
    return bs_type_of(value) == BS_NUMBER && value->text;
}

bool bs_as_int(const bs_value *value, int64_t *out) {
    if (!is_number(value)) return false;
    char *end;
    errno = 0;
    int64_t number = strtoll(value->text, &end, 10);
    if (errno || end != value->text + value->length) return false;
    *out = number;
    return true;
}

bool bs_as_uint(const bs_value *value, uint64_t *out) {
    if (!is_number(value) || value->text[0] == '-') return false;
    char *end;
    errno = 0;
    uint64_t number = strtoull(value->text, &end, 10);
    if (errno || end != value->text + value->length) return false;
    *out = number;
    return true;
}

bool bs_as_float(const bs_value *value, double *out) {
    double number = is_number(value) ? strtod(value->text, NULL) : NAN;
    if (!isfinite(number)) return false;
    *out = number;
    return true;
}

bs_value *bs_text_value(bs_type type, const char *text, size_t length) {
    bs_value *value = bs_alloc(sizeof *value);
    *value = (bs_value){.type = type, .length = length, .text = text};
    return value;
}

static bs_value *number(const char *text) { return bs_text_value(BS_NUMBER, text, strlen(text)); }

bs_value *bs_bool(bool value) { return bs_text_value(BS_BOOL, NULL, value); }
bs_value *bs_int(int64_t value) { return number(bs_format("%" PRId64, value)); }
bs_value *bs_uint(uint64_t value) { return number(bs_format("%" PRIu64, value)); }
bs_value *bs_array(void) { return bs_text_value(BS_ARRAY, NULL, 0); }
bs_value *bs_object(void) { return bs_text_value(BS_OBJECT, NULL, 0); }

bs_value *bs_float(double value) {
    if (!isfinite(value)) return bs_text_value(BS_NUMBER, NULL, 0);
    // 17 digits always read back the same, but 15 mostly do, and keep 0.1 short.
    const char *text;
    int digits = 15;
    do text = bs_format("%.*g", digits, value);
    while (digits++ < 17 && strtod(text, NULL) != value);
    return number(strpbrk(text, ".e") ? text : bs_format("%s.0", text));
}

bs_value *bs_string(const char *text) { return text ? bs_string_n(text, strlen(text)) : NULL; }

bs_value *bs_string_n(const char *text, size_t length) {
    if (!text) return NULL;
    return bs_text_value(BS_STRING, memcpy(bs_alloc(length + 1), text, length), length);
}

// The capacity is the next power of two, so it need not be stored.
static void store(bs_value *container, size_t index, const bs_value *item) {
    if ((index & (index - 1)) == 0) {
        const bs_value **items = bs_alloc((index ? 2 * index : 1) * sizeof *items);
        if (index) memcpy(items, container->items, index * sizeof *items);
        container->items = items;
    }
    container->items[index] = item;
}

bs_value *bs_push(bs_value *array, const bs_value *item) {
    if (bs_type_of(array) != BS_ARRAY) bs_die("bs_push needs an array");
    store(array, array->length++, item);
    return array;
}

void bs_append_member(bs_value *object, const bs_value *key, const bs_value *member) {
    store(object, 2 * object->length, key);
    store(object, 2 * object->length++ + 1, member);
}

bs_value *bs_set(bs_value *object, const char *key, const bs_value *member) {
    if (bs_type_of(object) != BS_OBJECT) bs_die("bs_set needs an object");
    size_t index = position(object, key);
    if (index < object->length) {
        object->items[2 * index + 1] = member;
    } else {
        bs_append_member(object, bs_string(key), member);
    }
    return object;
}
