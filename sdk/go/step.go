// Package backstitch is for writing Backstitch plugins in Go.
//
// Call [Register] for each step from an init function of package main.
package backstitch

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
)

// Step is a step that decodes its arguments into an A and gives an R, both as encoding/json does.
type Step[A, R any] struct {
	Description string
	// Run does the work. After a crash it is called again with the same idempotency key.
	// Beside its result it may return [Halt] or [Expand] in place of nil.
	Run func(call *Call, args A) (R, error)
	// Undo, if set, takes back the step's success.
	Undo func(call *Call, args A, result R) error
	// Compensate, if set, cleans up after the step's own failure. A result that is not nil
	// means that the step recovered, and a [Retry] asks for Run again.
	Compensate func(call *Call, args A, reason *Failure) (*R, error)
	// ReadOnly says that the step only reads, so that a rollback does not list it as left behind.
	ReadOnly bool
	// ReadOnlyUnless, in place of ReadOnly, says so unless one of these arguments is given and not null.
	ReadOnlyUnless []string
}

// Register adds a step to the plugin. It panics if the name is taken or there is no Run.
func Register[A, R any](name string, step Step[A, R]) {
	if _, err := find(name); err == nil {
		panic(fmt.Sprintf("two steps are named `%s`", name))
	}
	if step.Run == nil {
		panic(fmt.Sprintf("the step `%s` has no Run", name))
	}
	registry = append(registry, entry{name, step})
}

type entry struct {
	name string
	step erased
}

var registry []entry

func find(name string) (erased, error) {
	var names []string
	for _, entry := range registry {
		if entry.name == name {
			return entry.step, nil
		}
		names = append(names, entry.name)
	}
	return nil, Fail("unknown_step", "this plugin has no step `%s`; it has %s", name, strings.Join(names, ", "))
}

// erased is a step whose values are JSON text.
type erased interface {
	describe() (description string, argsSchema schema)
	can() (compensate, undo bool)
	run(call *Call, args []byte) (outcome, error)
	compensate(call *Call, args []byte, reason *Failure) (recovered []byte, err error)
	undo(call *Call, args, result []byte) error
}

type outcome struct {
	result []byte
	halts  bool
	steps  []byte
}

func (s Step[A, R]) describe() (string, schema) {
	args := schemaOf(reflect.TypeFor[A](), nil)
	if len(s.ReadOnlyUnless) > 0 {
		args["x-read-only"] = schema{"unless": s.ReadOnlyUnless}
	} else if s.ReadOnly {
		args["x-read-only"] = true
	}
	return s.Description, args
}

func (s Step[A, R]) can() (compensate, undo bool) {
	return s.Compensate != nil, s.Undo != nil
}

func (s Step[A, R]) run(call *Call, text []byte) (out outcome, err error) {
	var args A
	if err := decode(text, &args, "invalid_arguments", "arguments"); err != nil {
		return out, err
	}
	result, err := s.Run(call, args)
	var expanded *expansion
	switch {
	case errors.Is(err, Halt):
		out.halts = true
	case errors.As(err, &expanded):
		if out.steps, err = encode(expanded.steps, "invalid_result", "`steps`"); err != nil {
			return out, err
		}
	case err != nil:
		return out, err
	}
	out.result, err = encode(result, "invalid_result", "the result")
	return out, err
}

func (s Step[A, R]) compensate(call *Call, text []byte, reason *Failure) ([]byte, error) {
	if s.Compensate == nil {
		return nil, Fail("unsupported", "the step `%s` cannot compensate", call.Step)
	}
	var args A
	if decode(text, &args, "invalid_arguments", "arguments") != nil {
		return nil, nil // Run got the same arguments, so it never began.
	}
	recovered, err := s.Compensate(call, args, reason)
	if err != nil || recovered == nil {
		return nil, err
	}
	return encode(recovered, "invalid_result", "the result")
}

func (s Step[A, R]) undo(call *Call, text, resultText []byte) error {
	if s.Undo == nil {
		return Fail("unsupported", "the step `%s` cannot undo", call.Step)
	}
	var args A
	if err := decode(text, &args, "invalid_arguments", "arguments"); err != nil {
		return err
	}
	var result R
	if err := decode(resultText, &result, "invalid_result", "result"); err != nil {
		return err
	}
	return s.Undo(call, args, result)
}
