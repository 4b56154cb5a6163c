#include <backstitch.h>

static const char greet_args[] =
    BS_JSON({"type" : "object", "properties" : {"name" : {"type" : "string"}}});

static bs_result greet(const bs_call *call) {
    const char *name = bs_as_string(bs_get(call->args, "name"));
    if (!name || !*name) return bs_fail("no_name", "there is nobody to greet");
    return bs_done(bs_string(bs_format("Hello, %s!", name)));
}

static bs_result take_back(const bs_call *call, const bs_value *greeting) {
    (void)call;
    bs_log(BS_INFO, "Taking back: %s", bs_as_string(greeting));
    return bs_done(NULL);
}

BS_PLUGIN({
    .name = "greet",
    .description = "Greets someone.",
    .args_schema = greet_args,
    .run = greet,
    .undo = take_back,
});
