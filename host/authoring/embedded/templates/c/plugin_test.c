#include <assert.h>
#include <backstitch_test.h>
#include <string.h>

int main(void) {
    bs_call call = bs_test_begin("greet", BS_JSON({"name" : "Ada"}));
    bs_result greeting = bs_test_run(&call);
    assert(strcmp(bs_as_string(greeting.value), "Hello, Ada!") == 0);
    assert(bs_test_undo(&call, greeting.value).kind == BS_DONE);
    assert(strcmp(bs_as_string(bs_at(bs_test.logs, 0)), "Taking back: Hello, Ada!") == 0);
}
