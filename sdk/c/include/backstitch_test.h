// Runs steps natively, against a fake host. Compile your test with the plugin and all of `src`.

#ifndef BACKSTITCH_TEST_H
#define BACKSTITCH_TEST_H

#include "backstitch.h"

typedef struct {
    // An object of the secrets that are granted. Add to it with `bs_set`.
    bs_value *secrets;
    // If set, makes the step an `around` step with this body.
    bs_result (*body)(const bs_value *args);
    // An array of the messages that the step has logged.
    bs_value *logs;
    // An object of the notes that the step has saved, as strings.
    bs_value *notes;
} bs_test_host;

extern bs_test_host bs_test;

// Frees all that the test before used, resets `bs_test`, and makes a first call to the named step.
// Pass the same call to `run` and then to `undo`.
bs_call bs_test_begin(const char *step, const char *args_json);

bs_result bs_test_run(const bs_call *call);
bs_result bs_test_undo(const bs_call *call, const bs_value *result);
bs_result bs_test_compensate(const bs_call *call, const bs_failure *reason);

#endif
