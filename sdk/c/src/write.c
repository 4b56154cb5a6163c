// Writes JSON, and text that the host will take.

#include <stdio.h>
#include <string.h>

#include "internal.h"

#define REPLACEMENT "\xef\xbf\xbd"

// With no `text` it only counts, so that a second pass can write into memory of the right size.
typedef struct {
    char *text;
    size_t length;
} output;

static void put(output *out, const char *bytes, size_t length) {
    if (out->text) memcpy(out->text + out->length, bytes, length);
    out->length += length;
}

static void put_word(output *out, const char *word) { put(out, word, strlen(word)); }

// The length of the UTF-8 character at `text`, or 0 if there is none.
static size_t character_length(const char *text, size_t available) {
    const unsigned char *bytes = (const unsigned char *)text;
    if (bytes[0] < 0x80) return 1;
    size_t length = bytes[0] < 0xe0 ? 2 : bytes[0] < 0xf0 ? 3 : 4;
    if (bytes[0] < 0xc0 || bytes[0] > 0xf4 || length > available) return 0;
    uint32_t point = bytes[0] & (0x7fu >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80) return 0;
        point = point << 6 | (bytes[i] & 0x3fu);
    }
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    bool is_surrogate = point >= 0xd800 && point < 0xe000;
    return point < least[length] || point > 0x10ffff || is_surrogate ? 0 : length;
}

static void put_text(output *out, const char *text, size_t length, bool escapes) {
    const char *plain = text, *end = text + length;
    while (text < end) {
        size_t size = character_length(text, (size_t)(end - text));
        unsigned char byte = (unsigned char)*text;
        if (size && !(escapes && (byte < ' ' || byte == '"' || byte == '\\'))) {
            text += size;
            continue;
        }
        put(out, plain, (size_t)(text - plain));
        char escape[7] = {'\\', byte == '\n' ? 'n' : (char)byte};
        if (byte < ' ' && byte != '\n') snprintf(escape, sizeof escape, "\\u%04x", byte);
        put_word(out, size ? escape : REPLACEMENT);
        plain = ++text;
    }
    put(out, plain, (size_t)(text - plain));
}

static bool put_value(output *out, const bs_value *value, int depth);

static bool put_container(output *out, const bs_value *container, int depth) {
    bool is_object = container->type == BS_OBJECT;
    put_word(out, is_object ? "{" : "[");
    for (size_t i = 0; i < container->length * (is_object ? 2 : 1); i++) {
        if (i) put_word(out, is_object && i % 2 ? ":" : ",");
        if (!put_value(out, container->items[i], depth)) return false;
    }
    put_word(out, is_object ? "}" : "]");
    return true;
}

static bool put_value(output *out, const bs_value *value, int depth) {
    switch (bs_type_of(value)) {
    case BS_NULL:
        put_word(out, "null");
        return true;
    case BS_BOOL:
        put_word(out, value->length ? "true" : "false");
        return true;
    case BS_NUMBER:
        if (value->text) put_word(out, value->text);
        return value->text != NULL;
    case BS_STRING:
        put_word(out, "\"");
        put_text(out, value->text, value->length, true);
        put_word(out, "\"");
        return true;
    default:
        return depth < BS_MAX_DEPTH && put_container(out, value, depth + 1);
    }
}

const char *bs_json(const bs_value *value) {
    output counted = {0};
    if (!put_value(&counted, value, 0)) return NULL;
    output written = {.text = bs_alloc(counted.length + 1)};
    put_value(&written, value, 0);
    return written.text;
}

const char *bs_well_formed(const char *text) {
    if (!text) return "";
    output counted = {0};
    put_text(&counted, text, strlen(text), false);
    // A replacement is longer than the byte it replaces.
    if (counted.length == strlen(text)) return text;
    output written = {.text = bs_alloc(counted.length + 1)};
    put_text(&written, text, strlen(text), false);
    return written.text;
}
