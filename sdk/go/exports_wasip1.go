package backstitch

// The `step` interface of plugin.wit.

import (
	"errors"
	"math"
)

// The cases of each result, in the order that plugin.wit gives them.
const (
	runDone, runExpand, runHalt, runRetry, runFailed                       = 0, 1, 2, 3, 4
	compensateDone, compensateRecovered, compensateRetry, compensateFailed = 0, 1, 2, 3
	undoDone, undoRetry, undoFailed                                        = 0, 1, 2
)

// The size of a `call`. An export's second parameter follows it.
const callSize = 68

//go:wasmexport backstitch:plugin/step@1.0.0#describe
func exportDescribe() uint32 {
	outbox = nil
	var list record
	for _, entry := range registry {
		description, argsSchema := entry.step.describe()
		text, _ := encode(argsSchema, "", "")
		list = list.text([]byte(entry.name)).text([]byte(description)).optionalText(text)
	}
	return record{list.address(), uint32(len(registry))}.address()
}

//go:wasmexport backstitch:plugin/step@1.0.0#can
func exportCan(name string, capability uint32) bool {
	step, err := find(name)
	inbox.used = 0
	if err != nil {
		return false
	}
	compensate, undo := step.can()
	return []bool{compensate, undo}[capability]
}

//go:wasmexport backstitch:plugin/step@1.0.0#run
func exportRun(params address) uint32 {
	step, call, args, err := begin(params)
	var out outcome
	if err == nil {
		out, err = step.run(call, args)
	}
	switch {
	case err != nil:
		return lowerError(err, runRetry, runFailed)
	case out.halts:
		return record{runHalt}.text(out.result).address()
	case out.steps != nil:
		return record{runExpand}.text(out.result).text(out.steps).address()
	}
	return record{runDone}.text(out.result).address()
}

//go:wasmexport backstitch:plugin/step@1.0.0#compensate
func exportCompensate(params address) uint32 {
	reason := liftFailure(params + callSize)
	step, call, args, err := begin(params)
	var recovered []byte
	if err == nil {
		recovered, err = step.compensate(call, args, reason)
	}
	switch {
	case err != nil:
		return lowerError(err, compensateRetry, compensateFailed)
	case recovered != nil:
		return record{compensateRecovered}.text(recovered).address()
	}
	return record{compensateDone}.address()
}

//go:wasmexport backstitch:plugin/step@1.0.0#undo
func exportUndo(params address) uint32 {
	result := (params + callSize).bytes()
	step, call, args, err := begin(params)
	if err == nil {
		err = step.undo(call, args, result)
	}
	if err != nil {
		return lowerError(err, undoRetry, undoFailed)
	}
	return record{undoDone}.address()
}

// begin copies a `call` out of the inbox, and empties both boxes.
func begin(at address) (step erased, call *Call, args []byte, err error) {
	outbox = nil
	call = &Call{
		Step:           at.string(),
		Options:        liftObject(at + 16),
		Context:        liftObject(at + 24),
		RunID:          (at + 32).string(),
		Path:           (at + 40).string(),
		Attempt:        int((at + 48).word()),
		IdempotencyKey: (at + 52).string(),
		Meta:           liftObject(at + 60),
		Host:           engine{},
	}
	args = (at + 8).bytes()
	inbox.used = 0
	step, err = find(call.Step)
	return step, call, args, err
}

// liftObject gives nil for what is not an object. A hook may have made the context anything, and
// that must not stop a step that never reads it.
func liftObject(at address) (object map[string]any) {
	_ = decode(at.view(), &object, "", "")
	return object
}

func liftFailure(at address) *Failure {
	failure := &Failure{Code: at.string(), Message: (at + 8).string()}
	if (at+16).tag() == 1 && decode((at+20).view(), &failure.Details, "", "") != nil {
		failure.Details = (at + 20).string()
	}
	return failure
}

func lowerError(err error, retryCase, failedCase uint32) uint32 {
	var retry *Retry
	if !errors.As(err, &retry) {
		return record{failedCase}.failure(err).address()
	}
	request := record{retryCase, 0, 0, 0, 0, 0, 0, 0, 0}
	if retry.Reason != nil {
		request = record{retryCase, 1}.failure(retry.Reason)
	}
	if retry.After > 0 {
		request = request.words(1, uint32(min(retry.After.Milliseconds(), math.MaxUint32)))
	}
	return request.address()
}

func (r record) failure(err error) record {
	failure := asFailure(err)
	var details []byte
	if failure.Details != nil {
		if details, err = encode(failure.Details, "", "`details`"); err != nil {
			standIn := &Failure{Details: asFailure(err).Message}
			if members, _ := failure.Details.(map[string]any); members["in_doubt"] == true {
				standIn.InDoubt()
			}
			details, _ = encode(standIn.Details, "", "")
		}
	}
	return r.text([]byte(failure.Code)).text([]byte(failure.Message)).optionalText(details)
}
