// The conformance plugin. ../README.md says what each step does.

#include <backstitch.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char *text_of(const bs_call *call, const char *name) {
    return bs_as_string(bs_get(call->args, name));
}

static bs_result echo(const bs_call *call) { return bs_done(bs_get(call->args, "value")); }

static bs_result increment(const bs_call *call) {
    int64_t number;
    if (!bs_as_int(bs_get(call->args, "number"), &number)) {
        return bs_fail("invalid_arguments", "`number` must be an integer");
    }
    return bs_done(bs_int(number + 1));
}

static bs_result inspect(const bs_call *call) {
    bs_value *seen = bs_object();
    bs_set(seen, "step", bs_string(call->step));
    bs_set(seen, "options", call->options);
    bs_set(seen, "context", call->context);
    bs_set(seen, "meta", call->meta);
    bs_set(seen, "run_id", bs_string(call->run_id));
    bs_set(seen, "path", bs_string(call->path));
    bs_set(seen, "attempt", bs_uint(call->attempt));
    return bs_done(bs_set(seen, "idempotency_key", bs_string(call->idempotency_key)));
}

static bs_result act_on(const bs_call *call, const bs_value *value) {
    const char *answer = text_of(call, "answer");
    bs_failure failure = {"declined", "nö 💳", value};
    if (!strcmp(answer, "halt")) return bs_halt(value);
    if (!strcmp(answer, "expand")) return bs_expand(value, bs_parse("{\"next\":{\"collect\":1}}"));
    if (!strcmp(answer, "recovered")) return bs_recovered(value);
    if (!strcmp(answer, "nan")) return bs_done(bs_float(NAN));
    if (!strcmp(answer, "failed")) return bs_failed(&failure);
    if (!strcmp(answer, "doubt")) return bs_in_doubt(bs_failed(&failure));
    if (!strcmp(answer, "retry")) return bs_retry(&failure, 1500);
    if (!strcmp(answer, "pending")) return bs_retry(NULL, 0);
    if (!strcmp(answer, "error")) return bs_fail("error", "out of %s", "téa");
    if (!strcmp(answer, "crash")) {
        fputs("out of téa\n", stderr);
        abort();
    }
    return bs_done(value);
}

static bs_result act(const bs_call *call) { return act_on(call, bs_get(call->args, "value")); }

static bs_result compensate_act(const bs_call *call, const bs_failure *reason) {
    bs_value *seen = bs_object();
    bs_set(seen, "code", bs_string(reason->code));
    bs_set(seen, "message", bs_string(reason->message));
    return act_on(call, bs_set(seen, "details", reason->details));
}

static bs_result log_all(const bs_call *call) {
    const char *message = text_of(call, "message");
    for (bs_level level = BS_TRACE; level <= BS_ERROR; level++) bs_log(level, "%s", message);
    puts(message);
    return bs_done(NULL);
}

static bs_result secret(const bs_call *call) {
    const char *name = text_of(call, "name"), *value = bs_secret(name);
    if (!value) return bs_fail("denied", "the secret %s was not granted", name);
    return bs_done(bs_string(value));
}

static bs_result note(const bs_call *call) {
    size_t length;
    const unsigned char *before = bs_load(text_of(call, "key"), &length);
    bs_value *numbers = before ? bs_array() : NULL;
    for (size_t i = 0; i < length; i++) bs_push(numbers, bs_uint(before[i]));

    const bs_value *save = bs_get(call->args, "save");
    unsigned char *bytes = bs_alloc(bs_length(save));
    uint64_t byte;
    for (size_t i = 0; bs_as_uint(bs_at(save, i), &byte); i++) bytes[i] = (unsigned char)byte;
    const bs_failure *failure = bs_save(text_of(call, "key"), bytes, bs_length(save));
    return failure ? bs_failed(failure) : bs_done(numbers);
}

static bs_result undo_note(const bs_call *call, const bs_value *result) {
    (void)call, (void)result;
    return bs_done(NULL);
}

static const char *const wrap_writes[] = {"value", NULL};

static bs_result wrap(const bs_call *call) { return bs_run_body(bs_get(call->args, "value")); }

static bs_result draw(const bs_call *call) {
    (void)call;
    return bs_done(bs_float(rand() / (RAND_MAX + 1.0)));
}

BS_PLUGIN({.name = "echo",
           .description = "Gives back its value.",
           .args_schema = BS_JSON({"type" : "object", "required" : ["value"]}),
           .run = echo,
           .read_only = true},
          {.name = "increment", .run = increment}, {.name = "inspect", .run = inspect},
          {.name = "act", .run = act, .compensate = compensate_act, .undo = act_on},
          {.name = "log", .run = log_all}, {.name = "secret", .run = secret},
          {.name = "note", .run = note, .undo = undo_note},
          {.name = "wrap", .run = wrap, .read_only_unless = wrap_writes},
          {.name = "random", .run = draw, .read_only = true});
