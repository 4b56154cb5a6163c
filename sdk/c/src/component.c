// The component's side of plugin.wit. On wasm32 these structs are laid out as its canonical ABI is.

#include "internal.h"

#ifdef __wasm__

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define STEP "backstitch:plugin/step@1.0.0#"
#define EXPORT(name) __attribute__((export_name(name)))
#define IMPORT(name)                                                                               \
    __attribute__((import_module("backstitch:plugin/host@1.0.0"), import_name(name)))

typedef struct {
    char *bytes;
    size_t length;
} text;

typedef struct {
    bool is_some;
    text value;
} optional_text;

typedef struct {
    text code, message;
    optional_text details;
} failure;

typedef struct {
    text step, args, options, context, run_id, path;
    uint32_t attempt;
    text idempotency_key, meta;
} call;

// The parameters of `run`, `compensate` or `undo`.
typedef struct {
    call call;
    union {
        failure reason;
        text result;
    };
} parameters;

// The result of any of those three, or of an import that can fail.
typedef struct {
    uint8_t tag;
    union {
        struct {
            text value, steps;
        };
        failure failure;
        struct {
            bool has_reason;
            failure reason;
            bool has_wait;
            uint32_t after_ms;
        };
    };
} variant;

typedef struct {
    text name, description;
    optional_text args_schema;
} step_info;

typedef struct {
    step_info *items;
    size_t count;
} step_list;

IMPORT("log") void host_log(bs_level, const char *, size_t);
IMPORT("secret") void host_secret(const char *, size_t, optional_text *);
IMPORT("save") void host_save(const char *, size_t, const void *, size_t, variant *);
IMPORT("load") void host_load(const char *, size_t, optional_text *);
IMPORT("run-body") void host_run_body(const char *, size_t, variant *);

// The extra byte lets `lift` end a string where it lies.
EXPORT("cabi_realloc") void *cabi_realloc(void *old, size_t old_size, size_t align, size_t size) {
    (void)old_size, (void)align;
    void *memory = realloc(old, size + 1);
    if (!memory) abort();
    return memory;
}

// Without this, `rand` would give the same numbers in every instance.
__attribute__((constructor)) static void seed(void) { srand(arc4random()); }

static char *lift(text text) {
    text.bytes[text.length] = '\0';
    return bs_adopt(text.bytes);
}

static const bs_failure *lift_failure(const failure *raw) {
    bs_failure *lifted = bs_alloc(sizeof *lifted);
    *lifted = (bs_failure){.code = lift(raw->code), .message = lift(raw->message)};
    if (raw->details.is_some) lifted->details = bs_parse(lift(raw->details.value));
    return lifted;
}

static bs_call lift_call(parameters *given) {
    const call *raw = bs_adopt(given);
    return (bs_call){
        .step = lift(raw->step),
        .args = bs_parse(lift(raw->args)),
        .options = bs_parse(lift(raw->options)),
        .context = bs_parse(lift(raw->context)),
        .meta = bs_parse(lift(raw->meta)),
        .run_id = lift(raw->run_id),
        .path = lift(raw->path),
        .attempt = raw->attempt,
        .idempotency_key = lift(raw->idempotency_key),
    };
}

static text lower(const char *string) {
    string = bs_well_formed(string);
    return (text){(char *)string, strlen(string)};
}

static optional_text lower_optional(const char *string) {
    return (optional_text){string != NULL, lower(string)};
}

static failure lower_failure(const bs_failure *given) {
    const char *details = given->details ? bs_json(given->details) : NULL;
    return (failure){lower(given->code), lower(given->message), lower_optional(details)};
}

// `tags` numbers each kind of result as the function's variant does.
static variant *lower_result(bs_result result, const uint8_t tags[]) {
    fflush(NULL);
    const char *value = bs_json(result.value), *steps = bs_json(result.steps);
    if (!value || !steps) {
        result = bs_fail("invalid_result", "the result is not JSON: it holds NaN or a cycle");
    }
    variant *out = bs_alloc(sizeof *out);
    out->tag = tags[result.kind];
    if (result.kind == BS_FAILED) {
        out->failure = lower_failure(result.failure);
    } else if (result.kind == BS_RETRY) {
        if ((out->has_reason = result.failure)) out->reason = lower_failure(result.failure);
        out->has_wait = out->after_ms = result.after_ms;
    } else {
        out->value = lower(value);
        out->steps = lower(steps);
    }
    return out;
}

EXPORT(STEP "describe") step_list *export_describe(void) {
    step_list *list = bs_alloc(sizeof *list);
    *list = (step_list){bs_alloc(bs_step_count * sizeof(step_info)), bs_step_count};
    for (size_t i = 0; i < bs_step_count; i++) {
        const bs_step *step = &bs_steps[i];
        list->items[i] = (step_info){lower(step->name), lower(step->description),
                                     lower_optional(bs_schema_of(step))};
    }
    return list;
}

EXPORT(STEP "can") bool export_can(char *name, size_t length, bool is_undo) {
    const bs_step *step = bs_find(lift((text){name, length}));
    bs_free_all();
    return step && (is_undo ? step->undo != NULL : step->compensate != NULL);
}

EXPORT(STEP "run") variant *export_run(parameters *given) {
    static const uint8_t tags[] = {
        [BS_DONE] = 0, [BS_EXPAND] = 1, [BS_HALT] = 2, [BS_RETRY] = 3, [BS_FAILED] = 4};
    bs_call call = lift_call(given);
    return lower_result(bs_dispatch_run(&call), tags);
}

EXPORT(STEP "compensate") variant *export_compensate(parameters *given) {
    static const uint8_t tags[] = {
        [BS_DONE] = 0, [BS_RECOVERED] = 1, [BS_RETRY] = 2, [BS_FAILED] = 3};
    bs_call call = lift_call(given);
    return lower_result(bs_dispatch_compensate(&call, lift_failure(&given->reason)), tags);
}

EXPORT(STEP "undo") variant *export_undo(parameters *given) {
    static const uint8_t tags[] = {[BS_DONE] = 0, [BS_RETRY] = 1, [BS_FAILED] = 2};
    bs_call call = lift_call(given);
    return lower_result(bs_dispatch_undo(&call, bs_parse(lift(given->result))), tags);
}

// The host calls these once it has read a result.
#define FREE_AFTER(name)                                                                           \
    EXPORT("cabi_post_" STEP #name) void after_##name(void *result) { (void)result, bs_free_all(); }
FREE_AFTER(describe)
FREE_AFTER(run)
FREE_AFTER(compensate)
FREE_AFTER(undo)

void bs_log(bs_level level, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    text message = lower(bs_vformat(format, arguments));
    va_end(arguments);
    host_log(level, message.bytes, message.length);
}

const char *bs_secret(const char *name) {
    text key = lower(name);
    optional_text answer;
    host_secret(key.bytes, key.length, &answer);
    return answer.is_some ? lift(answer.value) : NULL;
}

const bs_failure *bs_save(const char *name, const void *bytes, size_t length) {
    text key = lower(name);
    variant answer;
    host_save(key.bytes, key.length, bytes, length, &answer);
    return answer.tag ? lift_failure(&answer.failure) : NULL;
}

const void *bs_load(const char *name, size_t *length) {
    text key = lower(name);
    optional_text answer;
    host_load(key.bytes, key.length, &answer);
    if (length) *length = answer.is_some ? answer.value.length : 0;
    return answer.is_some ? lift(answer.value) : NULL;
}

bs_result bs_run_body(const bs_value *args) {
    const char *json = bs_json(args);
    if (!json) return bs_fail("invalid_arguments", "`args` is not JSON: it holds NaN or a cycle");
    variant answer;
    host_run_body(json, strlen(json), &answer);
    if (answer.tag) return bs_failed(lift_failure(&answer.failure));
    return bs_done(bs_parse(lift(answer.value)));
}

#endif
