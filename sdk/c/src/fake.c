// The native stand-in for the engine.

#include "backstitch_test.h"
#include "internal.h"

#ifndef __wasm__

bs_test_host bs_test;

bs_call bs_test_begin(const char *step, const char *args_json) {
    static unsigned runs;
    bs_free_all();
    bs_test = (bs_test_host){.secrets = bs_object(), .logs = bs_array(), .notes = bs_object()};
    const bs_value *args = bs_parse(args_json);
    if (!args) bs_die("bs_test_begin: the arguments are not JSON");
    return (bs_call){
        .step = step,
        .args = args,
        .options = bs_object(),
        .context = bs_object(),
        .meta = bs_object(),
        .run_id = "test",
        .path = step,
        .attempt = 1,
        .idempotency_key = bs_format("key-%u", ++runs),
    };
}

bs_result bs_test_run(const bs_call *call) { return bs_dispatch_run(call); }

bs_result bs_test_undo(const bs_call *call, const bs_value *result) {
    return bs_dispatch_undo(call, result);
}

bs_result bs_test_compensate(const bs_call *call, const bs_failure *reason) {
    return bs_dispatch_compensate(call, reason);
}

void bs_log(bs_level level, const char *format, ...) {
    (void)level;
    va_list arguments;
    va_start(arguments, format);
    bs_push(bs_test.logs, bs_string(bs_well_formed(bs_vformat(format, arguments))));
    va_end(arguments);
}

const char *bs_secret(const char *name) { return bs_as_string(bs_get(bs_test.secrets, name)); }

const bs_failure *bs_save(const char *key, const void *bytes, size_t length) {
    bs_set(bs_test.notes, key, bs_string_n(length ? bytes : "", length));
    return NULL;
}

const void *bs_load(const char *key, size_t *length) {
    const bs_value *note = bs_get(bs_test.notes, key);
    if (length) *length = bs_length(note);
    return bs_as_string(note);
}

bs_result bs_run_body(const bs_value *args) {
    if (bs_test.body) return bs_test.body(args);
    return bs_fail("no_body", "only an `around` step has a body; set bs_test.body");
}

#endif
