package backstitch

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"time"
)

// Failure is why a step failed. Any other error becomes a Failure with the code "error".
type Failure struct {
	// Code is for programs: it is what a workflow's `retry.on` matches.
	Code string `json:"code"`
	// Message is for people.
	Message string `json:"message"`
	// Details is any value that encodes as JSON, or nil.
	Details any `json:"details"`
}

// Fail makes a [Failure], with a message formatted as by [fmt.Sprintf].
func Fail(code, format string, args ...any) *Failure {
	return &Failure{Code: code, Message: fmt.Sprintf(format, args...)}
}

func (f *Failure) Error() string {
	return f.Code + ": " + f.Message
}

// InDoubt says that the step may have had its effect, by adding "in_doubt": true to the details,
// which become a map. Details that are no JSON object move under "value". It gives this same failure.
func (f *Failure) InDoubt() *Failure {
	details := map[string]any{}
	if members, isMap := f.Details.(map[string]any); isMap {
		maps.Copy(details, members)
	} else if text, err := json.Marshal(f.Details); err == nil && text[0] == '{' {
		_ = decode(text, &details, "", "") // It has just been encoded.
	} else if string(text) != "null" {
		details["value"] = f.Details
	}
	details["in_doubt"] = true
	f.Details = details
	return f
}

// Retry is an error that asks for another attempt.
type Retry struct {
	// Reason may be nil, as for a step that polls.
	Reason error
	// After, if positive, replaces the workflow's backoff for this one wait.
	After time.Duration
}

func (r *Retry) Error() string {
	if r.Reason == nil {
		return "the step asked for another attempt"
	}
	return r.Reason.Error()
}

func (r *Retry) Unwrap() error {
	return r.Reason
}

// Halt, returned from Run beside a result, pauses the run. The step has succeeded.
var Halt = errors.New("only Run can halt")

// Expand, returned from Run beside a result, adds steps to the running workflow. They are written
// as under a workflow's `steps:`. The step has succeeded.
func Expand(steps any) error {
	return &expansion{steps}
}

type expansion struct {
	steps any
}

func (*expansion) Error() string {
	return "only Run can add steps"
}

// asFailure keeps the code and details of a Failure that was wrapped, and the wrapper's words.
func asFailure(err error) *Failure {
	var failure *Failure
	if !errors.As(err, &failure) {
		return &Failure{Code: "error", Message: err.Error()}
	}
	if err == error(failure) {
		return failure
	}
	return &Failure{Code: failure.Code, Message: err.Error(), Details: failure.Details}
}
