// Write Backstitch plugins in C.
//
// Everything that these functions give lives until the step's function returns. Nothing needs
// freeing, and nothing may be kept for a later call. Running out of memory ends the call in a trap.

#ifndef BACKSTITCH_H
#define BACKSTITCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define BS_PRINTF(index) __attribute__((format(printf, index, index + 1)))

// Zeroed memory.
void *bs_alloc(size_t size);
char *bs_format(const char *format, ...) BS_PRINTF(1);

// Values. NULL stands for one that is missing: every reader takes it, and it is written as `null`.

typedef struct bs_value bs_value;
typedef enum { BS_NULL, BS_BOOL, BS_NUMBER, BS_STRING, BS_ARRAY, BS_OBJECT } bs_type;

bs_type bs_type_of(const bs_value *value);
// An object's member, or NULL.
bs_value *bs_get(const bs_value *object, const char *key);
// How many items or members there are, or how many bytes are in a string.
size_t bs_length(const bs_value *value);
// An array's item or an object's member by position, or NULL.
bs_value *bs_at(const bs_value *value, size_t index);
const char *bs_key_at(const bs_value *object, size_t index);

// UTF-8 with a NUL after it, or NULL if the value is no string. It may hold NULs: see `bs_length`.
const char *bs_as_string(const bs_value *value);
// These give false, and leave `out` alone, if the value is not of that type or does not fit.
bool bs_as_bool(const bs_value *value, bool *out);
bool bs_as_int(const bs_value *value, int64_t *out);
bool bs_as_uint(const bs_value *value, uint64_t *out);
bool bs_as_float(const bs_value *value, double *out);

bs_value *bs_bool(bool value);
bs_value *bs_int(int64_t value);
bs_value *bs_uint(uint64_t value);
bs_value *bs_float(double value);
// These copy the text, and give NULL for NULL. What is not UTF-8 is written as U+FFFD.
bs_value *bs_string(const char *text);
bs_value *bs_string_n(const char *text, size_t length);
bs_value *bs_array(void);
bs_value *bs_object(void);
// These two give back their first argument, which must be an array and an object.
bs_value *bs_push(bs_value *array, const bs_value *item);
bs_value *bs_set(bs_value *object, const char *key, const bs_value *member);

// Gives NULL if the text is not JSON.
bs_value *bs_parse(const char *json);
// Gives NULL if the value holds a NaN, an infinity or itself.
const char *bs_json(const bs_value *value);

// Steps.

// Why a step failed. `code` is for programs, `message` for people. `details` may be NULL.
typedef struct {
    const char *code;
    const char *message;
    const bs_value *details;
} bs_failure;

// One request to a step. `compensate` and `undo` get the arguments and key that `run` got.
typedef struct {
    const char *step;
    const bs_value *args, *options, *context;
    // Further facts from the engine, such as `traceparent`.
    const bs_value *meta;
    const char *run_id;
    // Where this step stands in the run, such as `ship[3]/label`.
    const char *path;
    // Counts from 1. `undo` counts its own attempts.
    uint32_t attempt;
    // The same on every attempt and after a crash; different for every other step and run.
    const char *idempotency_key;
} bs_call;

// What a step's function answers. Make one with the functions below.
typedef struct {
    enum { BS_DONE = 1, BS_HALT, BS_EXPAND, BS_RECOVERED, BS_RETRY, BS_FAILED } kind;
    const bs_value *value, *steps;
    const bs_failure *failure;
    uint32_t after_ms;
} bs_result;

// Success. `compensate` and `undo` pass NULL.
bs_result bs_done(const bs_value *value);
// From `run`: pause the run, with `value` as the step's result.
bs_result bs_halt(const bs_value *value);
// From `run`: a result, and steps to add to the running workflow, written as under `steps:`.
bs_result bs_expand(const bs_value *value, const bs_value *steps);
// From `compensate`: carry on with `value` as the step's result.
bs_result bs_recovered(const bs_value *value);
// Asks for another attempt. `reason` may be NULL, and 0 ms leaves the wait to the workflow.
bs_result bs_retry(const bs_failure *reason, uint32_t after_ms);
bs_result bs_failed(const bs_failure *failure);
// `bs_failed`, with a formatted message and no details.
bs_result bs_fail(const char *code, const char *format, ...) BS_PRINTF(2);
// Says that the step may have had its effect, by adding `"in_doubt": true` to the details of a
// failure, or of a retry's reason. Details that are no object move under `value`.
bs_result bs_in_doubt(bs_result result);

// Only `name` and `run` are required.
typedef struct {
    const char *name;
    const char *description;
    // A JSON Schema for the arguments, as text.
    const char *args_schema;
    // Does the work. After a crash it is called again with the same idempotency key.
    bs_result (*run)(const bs_call *call);
    // Takes back the step's success.
    bs_result (*undo)(const bs_call *call, const bs_value *result);
    // Cleans up after the step's own failure. `bs_retry` asks for `run` again.
    bs_result (*compensate)(const bs_call *call, const bs_failure *reason);
    // Whether the step only reads, so that a rollback does not list it as left behind.
    bool read_only;
    // In place of `read_only`: it only reads, unless one of these arguments is given and not null.
    // The list ends with NULL.
    const char *const *read_only_unless;
} bs_step;

extern const bs_step bs_steps[];
extern const size_t bs_step_count;

// Lists the plugin's steps, in one of its files: BS_PLUGIN({.name = "greet", .run = greet});
#define BS_PLUGIN(...)                                                                             \
    const bs_step bs_steps[] = {__VA_ARGS__};                                                      \
    const size_t bs_step_count = sizeof bs_steps / sizeof bs_steps[0]

// Turns bare JSON into a string, to spare `args_schema` the backslashes.
#define BS_JSON(...) #__VA_ARGS__

// What the engine offers a step.

typedef enum { BS_TRACE, BS_DEBUG, BS_INFO, BS_WARN, BS_ERROR } bs_level;

// Adds a line to the step's log. Standard output and standard error end up there too.
void bs_log(bs_level level, const char *format, ...) BS_PRINTF(2);
// A secret that this plugin was granted, or NULL.
const char *bs_secret(const char *name);
// Durably keeps a note for this step's later attempts, `compensate` and `undo`. NULL means success.
const bs_failure *bs_save(const char *key, const void *bytes, size_t length)
    __attribute__((warn_unused_result));
// The note that this step last saved under `key`, with a NUL after it, or NULL.
const void *bs_load(const char *key, size_t *length);
// Runs the steps that an `around` step wraps. Gives `bs_done` with their result, or `bs_failed`.
bs_result bs_run_body(const bs_value *args) __attribute__((warn_unused_result));

#endif
