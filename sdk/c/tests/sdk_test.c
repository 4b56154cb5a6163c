// Built natively, under the address and undefined-behaviour sanitizers.

#include <assert.h>
#include <backstitch_test.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

static bool writes(const bs_value *value, const char *json) {
    return strcmp(bs_json(value), json) == 0;
}

static void json_is_read_and_written(void) {
    assert(writes(bs_parse(" { \"a\" : [ 1 , -0.5e+3 , true , null ] , \"\" : { } } "),
                  "{\"a\":[1,-0.5e+3,true,null],\"\":{}}"));
    assert(writes(bs_parse("\"\\u0041\\u00e9\\u20AC\\ud83c\\udf89\\/\\u0000\\t\\n\\\\\""),
                  "\"Aé€🎉/\\u0000\\u0009\\n\\\\\""));
}

static void malformed_json_is_refused(void) {
    const char *texts[] = {"",    "[1,]", "{\"a\"}", "{1:2}",     "01",          "1.",    "-", "1e",
                           "tru", "1 1",  "\"\\x\"", "\"\\u12\"", "\"\\ud83c\"", "\"\n\""};
    for (size_t i = 0; i < sizeof texts / sizeof *texts; i++) assert(!bs_parse(texts[i]));
    const char *whole = "{\"a\\\"\\u00e9\":[1.5e3,{\"b\":null}]}";
    for (int length = 0; whole[length]; length++)
        assert(!bs_parse(bs_format("%.*s", length, whole)));
    assert(!bs_parse(memset(bs_alloc(1000001), '[', 1000000)));
}

static void numbers_are_exact_or_refused(void) {
    int64_t integer = 7;
    uint64_t natural;
    double real;
    assert(!bs_as_int(bs_parse("9223372036854775808"), &integer) && integer == 7);
    assert(!bs_as_int(bs_parse("1.5"), &integer) && !bs_as_int(bs_string("1"), &integer));
    assert(!bs_as_uint(bs_int(-1), &natural) && !bs_as_float(bs_parse("1e999"), &real));
    assert(bs_as_uint(bs_uint(UINT64_MAX), &natural) && natural == UINT64_MAX);
    const char *exact = "[123456789012345678901,1234567.123456789012345678,1e400]";
    assert(writes(bs_parse(exact), exact));
    assert(writes(bs_float(0.1), "0.1") && writes(bs_float(2), "2.0"));
    assert(writes(bs_float(0.1 + 0.2), "0.30000000000000004"));
}

static void what_is_not_utf8_is_replaced(void) {
    // Cut short, overlong, and a surrogate.
    assert(writes(bs_string("a\xc3"), "\"a\ufffd\""));
    assert(writes(bs_string("\xc0\x80"), "\"\ufffd\ufffd\""));
    assert(writes(bs_string("\xed\xa0\x80"), "\"\ufffd\ufffd\ufffd\""));
}

static void containers_grow_and_missing_values_read_as_nothing(void) {
    bs_value *array = bs_array(), *object = bs_object();
    for (int i = 0; i < 5000; i++) bs_push(array, bs_int(i));
    assert(bs_length(array) == 5000 && writes(bs_at(array, 4096), "4096") && !bs_at(array, 5000));
    bs_set(bs_set(bs_set(object, "b", bs_int(1)), "a", NULL), "b", bs_bool(false));
    assert(writes(object, "{\"b\":false,\"a\":null}") && strcmp(bs_key_at(object, 1), "a") == 0);
    assert(!bs_as_string(bs_at(bs_get(bs_get(object, "c"), "d"), 0)));
    assert(!bs_json(bs_set(object, "self", object)) && !bs_json(bs_float(INFINITY)));
}

static bs_result wrap(const bs_call *call) {
    const bs_failure *failure = bs_save("seen", bs_secret("TOKEN"), 3);
    return failure ? bs_failed(failure) : bs_run_body(call->args);
}

static bs_result recover(const bs_call *call, const bs_failure *reason) {
    (void)call, (void)reason;
    return bs_recovered(bs_string(bs_load("seen", NULL)));
}

static bs_result halt_in_undo(const bs_call *call, const bs_value *result) {
    (void)call;
    return bs_halt(result);
}

BS_PLUGIN({.name = "wrap", .run = wrap, .compensate = recover, .undo = halt_in_undo});

static void the_fake_host_lasts_from_run_to_compensate(void) {
    bs_call call = bs_test_begin("wrap", "[1]");
    bs_set(bs_test.secrets, "TOKEN", bs_string("abc"));
    bs_result failed = bs_test_run(&call);
    assert(failed.kind == BS_FAILED && strcmp(failed.failure->code, "no_body") == 0);
    assert(writes(bs_test_compensate(&call, failed.failure).value, "\"abc\""));
    bs_test.body = bs_done;
    assert(writes(bs_test_run(&call).value, "[1]"));
    assert(strcmp(bs_test_undo(&call, NULL).failure->code, "invalid_result") == 0);
}

int main(void) {
    void (*tests[])(void) = {json_is_read_and_written,
                             malformed_json_is_refused,
                             numbers_are_exact_or_refused,
                             what_is_not_utf8_is_replaced,
                             containers_grow_and_missing_values_read_as_nothing,
                             the_fake_host_lasts_from_run_to_compensate};
    size_t count = sizeof tests / sizeof *tests;
    for (size_t i = 0; i < count; i++) tests[i]();
    printf("c: %zu passed, 0 failed\n", count);
}
