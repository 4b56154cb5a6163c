// Makes results, and calls the plugin's steps.

#include <string.h>

#include "internal.h"

bs_result bs_done(const bs_value *value) { return (bs_result){.kind = BS_DONE, .value = value}; }
bs_result bs_halt(const bs_value *value) { return (bs_result){.kind = BS_HALT, .value = value}; }

bs_result bs_expand(const bs_value *value, const bs_value *steps) {
    return (bs_result){.kind = BS_EXPAND, .value = value, .steps = steps};
}

bs_result bs_recovered(const bs_value *value) {
    return (bs_result){.kind = BS_RECOVERED, .value = value};
}

// A failure and its text are often on the stack of a function that is about to return.
static const bs_failure *copy(const bs_failure *failure) {
    bs_failure *copied = bs_alloc(sizeof *copied);
    copied->code = bs_format("%s", failure->code ? failure->code : "error");
    copied->message = bs_format("%s", failure->message ? failure->message : "");
    copied->details = failure->details;
    return copied;
}

bs_result bs_retry(const bs_failure *reason, uint32_t after_ms) {
    reason = reason ? copy(reason) : NULL;
    return (bs_result){.kind = BS_RETRY, .failure = reason, .after_ms = after_ms};
}

bs_result bs_failed(const bs_failure *failure) {
    if (!failure) bs_die("bs_failed needs a failure");
    return (bs_result){.kind = BS_FAILED, .failure = copy(failure)};
}

bs_result bs_fail(const char *code, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    const char *message = bs_vformat(format, arguments);
    va_end(arguments);
    return bs_failed(&(bs_failure){.code = code, .message = message});
}

bs_result bs_in_doubt(bs_result result) {
    if (!result.failure) return result;
    const bs_value *given = result.failure->details;
    bs_value *details = bs_object();
    if (bs_type_of(given) == BS_OBJECT) {
        for (size_t i = 0; i < given->length; i++) {
            bs_append_member(details, given->items[2 * i], given->items[2 * i + 1]);
        }
    } else if (bs_type_of(given) != BS_NULL) {
        bs_set(details, "value", given);
    }
    // Details that cannot be written are dropped, and the doubt must not go with them.
    if (!bs_json(details)) details = bs_object();
    bs_failure failure = *result.failure;
    failure.details = bs_set(details, "in_doubt", bs_bool(true));
    result.failure = copy(&failure);
    return result;
}

const char *bs_schema_of(const bs_step *step) {
    bs_value *unless = bs_array();
    for (const char *const *name = step->read_only_unless; name && *name; name++) {
        bs_push(unless, bs_string(*name));
    }
    if (!step->read_only && !bs_length(unless)) return step->args_schema;
    bs_value *schema = step->args_schema ? bs_parse(step->args_schema) : bs_object();
    // The engine says what is wrong with a schema.
    if (bs_type_of(schema) != BS_OBJECT) return step->args_schema;
    bs_value *mark = bs_length(unless) ? bs_set(bs_object(), "unless", unless) : bs_bool(true);
    return bs_json(bs_set(schema, "x-read-only", mark));
}

const bs_step *bs_find(const char *name) {
    for (size_t i = 0; i < bs_step_count; i++) {
        if (!bs_steps[i].name || !bs_steps[i].run) bs_die("every step needs a `name` and a `run`");
        if (strcmp(bs_steps[i].name, name) == 0) return &bs_steps[i];
    }
    return NULL;
}

static bs_result cannot(const bs_call *call, const char *verb) {
    if (bs_find(call->step)) {
        return bs_fail("unsupported", "the step `%s` cannot %s", call->step, verb);
    }
    const char *names = bs_steps[0].name;
    for (size_t i = 1; i < bs_step_count; i++) names = bs_format("%s, %s", names, bs_steps[i].name);
    return bs_fail("unknown_step", "this plugin has no step `%s`; it has %s", call->step, names);
}

// `also` has a bit for each kind that this function may give beside those that all may.
static bs_result check(bs_result result, unsigned also, const char *verb) {
    unsigned allowed = 1 << BS_DONE | 1 << BS_RETRY | 1 << BS_FAILED | also;
    if (result.kind <= BS_FAILED && allowed & 1u << result.kind) return result;
    return bs_fail("invalid_result", "`%s` cannot give that kind of result", verb);
}

bs_result bs_dispatch_run(const bs_call *call) {
    const bs_step *step = bs_find(call->step);
    if (!step) return cannot(call, "run");
    return check(step->run(call), 1 << BS_HALT | 1 << BS_EXPAND, "run");
}

bs_result bs_dispatch_undo(const bs_call *call, const bs_value *result) {
    const bs_step *step = bs_find(call->step);
    if (!step || !step->undo) return cannot(call, "undo");
    return check(step->undo(call, result), 0, "undo");
}

bs_result bs_dispatch_compensate(const bs_call *call, const bs_failure *reason) {
    const bs_step *step = bs_find(call->step);
    if (!step || !step->compensate) return cannot(call, "compensate");
    return check(step->compensate(call, reason), 1 << BS_RECOVERED, "compensate");
}
