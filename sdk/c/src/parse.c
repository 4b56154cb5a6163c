// Reads JSON. Each function moves `*at` past what it read, or gives NULL or false.

#include <stdlib.h>
#include <string.h>

#include "internal.h"

static void skip_space(const char **at) { *at += strspn(*at, " \t\r\n"); }

static bool eat(const char **at, const char *word) {
    size_t length = strlen(word);
    if (strncmp(*at, word, length) != 0) return false;
    *at += length;
    return true;
}

static bool eat_token(const char **at, const char *token) {
    skip_space(at);
    return eat(at, token);
}

static bool eat_digits(const char **at) {
    const char *start = *at;
    while (**at >= '0' && **at <= '9') ++*at;
    return *at > start;
}

static bs_value *number(const char **at) {
    const char *start = *at;
    eat(at, "-");
    if (!eat(at, "0") && !eat_digits(at)) return NULL;
    if (eat(at, ".") && !eat_digits(at)) return NULL;
    if (eat(at, "e") || eat(at, "E")) {
        if (!eat(at, "+")) eat(at, "-");
        if (!eat_digits(at)) return NULL;
    }
    bs_value *value = bs_string_n(start, (size_t)(*at - start));
    value->type = BS_NUMBER;
    return value;
}

static bool code_unit(const char **at, uint32_t *unit) {
    char digits[5] = {0};
    if (!eat(at, "\\u")) return false;
    if (strspn(strncpy(digits, *at, 4), "0123456789abcdefABCDEF") < 4) return false;
    *unit = (uint32_t)strtoul(digits, NULL, 16);
    *at += 4;
    return true;
}

static bool unicode_escape(const char **at, char **out) {
    uint32_t point, low;
    if (!code_unit(at, &point) || (point & 0xfc00) == 0xdc00) return false;
    if ((point & 0xfc00) == 0xd800) {
        if (!code_unit(at, &low) || (low & 0xfc00) != 0xdc00) return false;
        point = 0x10000 + ((point & 0x3ff) << 10) + (low & 0x3ff);
    }
    static const unsigned char leads[] = {0, 0xc0, 0xe0, 0xf0};
    int rest = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000);
    *(*out)++ = (char)(leads[rest] | point >> 6 * rest);
    while (rest--) *(*out)++ = (char)(0x80 | (point >> 6 * rest & 0x3f));
    return true;
}

static bs_value *string(const char **at) {
    if (!eat_token(at, "\"")) return NULL;
    const char *end = *at;
    for (; *end != '"'; end++) {
        if (*end == '\\') end++;
        if ((unsigned char)*end < ' ') return NULL;
    }
    // No escape is shorter than what it stands for.
    char *text = bs_alloc((size_t)(end - *at) + 1), *out = text;
    while (*at < end) {
        static const char names[] = "\"\\/bfnrt", meanings[] = "\"\\/\b\f\n\r\t";
        const char *name;
        if (**at != '\\') {
            *out++ = *(*at)++;
        } else if ((name = strchr(names, (*at)[1]))) {
            *out++ = meanings[name - names];
            *at += 2;
        } else if (!unicode_escape(at, &out)) {
            return NULL;
        }
    }
    ++*at;
    return bs_text_value(BS_STRING, text, (size_t)(out - text));
}

static bs_value *value(const char **at, int depth);

static bs_value *array(const char **at, int depth) {
    bs_value *array = bs_array();
    if (eat_token(at, "]")) return array;
    do {
        const bs_value *item = value(at, depth);
        if (!item) return NULL;
        bs_push(array, item);
    } while (eat_token(at, ","));
    return eat(at, "]") ? array : NULL;
}

static bs_value *object(const char **at, int depth) {
    bs_value *object = bs_object();
    if (eat_token(at, "}")) return object;
    do {
        const bs_value *key = string(at);
        const bs_value *member = key && eat_token(at, ":") ? value(at, depth) : NULL;
        if (!member) return NULL;
        bs_append_member(object, key, member);
    } while (eat_token(at, ","));
    return eat(at, "}") ? object : NULL;
}

static bs_value *value(const char **at, int depth) {
    skip_space(at);
    if (**at == '"') return string(at);
    if (eat(at, "[")) return depth < BS_MAX_DEPTH ? array(at, depth + 1) : NULL;
    if (eat(at, "{")) return depth < BS_MAX_DEPTH ? object(at, depth + 1) : NULL;
    if (eat(at, "true")) return bs_bool(true);
    if (eat(at, "false")) return bs_bool(false);
    if (eat(at, "null")) return bs_text_value(BS_NULL, NULL, 0);
    return number(at);
}

bs_value *bs_parse(const char *json) {
    if (!json) return NULL;
    bs_value *parsed = value(&json, 0);
    skip_space(&json);
    return *json ? NULL : parsed;
}
