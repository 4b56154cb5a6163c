// What the SDK's files share.

#ifndef BACKSTITCH_INTERNAL_H
#define BACKSTITCH_INTERNAL_H

#include <stdarg.h>

#include "backstitch.h"

// Deeper than any value the engine allows. It protects the stack, and a cycle ends here too.
enum { BS_MAX_DEPTH = 128 };

struct bs_value {
    bs_type type;
    // A boolean's truth, the bytes of a string or number, or the count of items or members.
    size_t length;
    union {
        // A number is kept as its text, so that it stays exact. NULL if it is not finite.
        const char *text;
        // An object's keys and members alternate.
        const bs_value **items;
    };
};

_Noreturn void bs_die(const char *why);
// Makes memory from `malloc` last as long as that from `bs_alloc`.
void *bs_adopt(void *memory);
void bs_free_all(void);
char *bs_vformat(const char *format, va_list arguments);

// Takes the text as it is, without a copy.
bs_value *bs_text_value(bs_type type, const char *text, size_t length);
void bs_append_member(bs_value *object, const bs_value *key, const bs_value *member);

// Replaces what is not UTF-8, on which the host would trap. Takes NULL as "".
const char *bs_well_formed(const char *text);

const bs_step *bs_find(const char *name);
// The schema of the step's arguments, which also says whether it only reads, or NULL.
const char *bs_schema_of(const bs_step *step);
// These give only results that the function may give, and failures for the rest.
bs_result bs_dispatch_run(const bs_call *call);
bs_result bs_dispatch_undo(const bs_call *call, const bs_value *result);
bs_result bs_dispatch_compensate(const bs_call *call, const bs_failure *reason);

#endif
