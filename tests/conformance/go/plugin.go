// The conformance plugin. ../README.md says what each step does.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	bs "backstitch"
)

type none struct{}

type valueArgs struct {
	Value json.RawMessage `json:"value"`
}

func echo(_ *bs.Call, args valueArgs) (json.RawMessage, error) {
	return args.Value, nil
}

type incrementArgs struct {
	Number int64 `json:"number"`
}

func increment(_ *bs.Call, args incrementArgs) (int64, error) {
	return args.Number + 1, nil
}

func inspect(call *bs.Call, _ none) (map[string]any, error) {
	return map[string]any{
		"step":            call.Step,
		"options":         call.Options,
		"context":         call.Context,
		"meta":            call.Meta,
		"run_id":          call.RunID,
		"path":            call.Path,
		"attempt":         call.Attempt,
		"idempotency_key": call.IdempotencyKey,
	}, nil
}

type actArgs struct {
	Answer string `json:"answer"`
	Value  any    `json:"value,omitempty"`
}

func act(_ *bs.Call, args actArgs) (any, error) {
	switch args.Answer {
	case "halt":
		return args.Value, bs.Halt
	case "expand":
		return args.Value, bs.Expand(map[string]any{"next": map[string]any{"collect": 1}})
	case "nan":
		return math.NaN(), nil
	}
	return args.Value, refuse(args.Answer, args.Value)
}

func compensateAct(_ *bs.Call, args actArgs, reason *bs.Failure) (*any, error) {
	var seen any = reason
	if args.Answer == "recovered" {
		return &seen, nil
	}
	return nil, refuse(args.Answer, seen)
}

func undoAct(_ *bs.Call, args actArgs, result any) error {
	return refuse(args.Answer, result)
}

func refuse(answer string, details any) error {
	failure := &bs.Failure{Code: "declined", Message: "nö 💳", Details: details}
	switch answer {
	case "failed":
		return failure
	case "doubt":
		return failure.InDoubt()
	case "retry":
		return &bs.Retry{Reason: failure, After: 1500 * time.Millisecond}
	case "pending":
		return &bs.Retry{}
	case "error":
		return errors.New("out of téa")
	case "crash":
		panic("out of téa")
	}
	return nil
}

type logArgs struct {
	Message string `json:"message"`
}

func log(call *bs.Call, args logArgs) (*none, error) {
	for level := bs.Trace; level <= bs.Error; level++ {
		call.Log(level, args.Message)
	}
	fmt.Println(args.Message)
	return nil, nil
}

type secretArgs struct {
	Name string `json:"name"`
}

func secret(call *bs.Call, args secretArgs) (string, error) {
	return call.Secret(args.Name)
}

type noteArgs struct {
	Key  string `json:"key"`
	Save []byte `json:"save"`
}

func note(call *bs.Call, args noteArgs) (numbers []int, err error) {
	if before, found := call.Load(args.Key); found {
		numbers = []int{}
		for _, b := range before {
			numbers = append(numbers, int(b))
		}
	}
	return numbers, call.Save(args.Key, args.Save)
}

func undoNote(*bs.Call, noteArgs, []int) error {
	return nil
}

func wrap(call *bs.Call, args valueArgs) (result json.RawMessage, err error) {
	err = call.RunBody(args.Value, &result)
	return result, err
}

func random(*bs.Call, none) (float64, error) {
	return rand.Float64(), nil
}

type sendArgs struct {
	Method  string `json:"method"`
	URL     string `json:"url"`
	Body    string `json:"body,omitempty"`
	InDoubt []int  `json:"in_doubt,omitempty"`
}

func send(call *bs.Call, args sendArgs) (map[string]any, error) {
	header := map[string]string{"X-Asked": "yes"}
	response, err := call.HTTP(bs.Request{
		Method: args.Method, URL: args.URL, Header: header, Body: []byte(args.Body), InDoubt: args.InDoubt,
	})
	if err != nil {
		return nil, err
	}
	return map[string]any{
		"status":   response.Status,
		"answered": response.Header["x-answered"],
		"body":     string(response.Body),
	}, nil
}

func decode(call *bs.Call, args sendArgs) (value any, err error) {
	response, err := call.HTTP(bs.Request{Method: args.Method, URL: args.URL})
	if err == nil {
		err = response.Decode(&value)
	}
	return value, err
}

type followArgs struct {
	URL string `json:"url"`
}

func follow(call *bs.Call, args followArgs) (int, error) {
	response, err := call.HTTP(bs.Request{Method: "POST", URL: args.URL})
	if err == nil {
		response, err = call.HTTP(bs.Request{URL: response.Header["location"]})
	}
	if err != nil {
		return 0, err
	}
	return response.Status, nil
}

func init() {
	bs.Register("echo", bs.Step[valueArgs, json.RawMessage]{Description: "Gives back its value.", Run: echo, ReadOnly: true})
	bs.Register("increment", bs.Step[incrementArgs, int64]{Run: increment})
	bs.Register("inspect", bs.Step[none, map[string]any]{Run: inspect})
	bs.Register("act", bs.Step[actArgs, any]{Run: act, Compensate: compensateAct, Undo: undoAct})
	bs.Register("log", bs.Step[logArgs, *none]{Run: log})
	bs.Register("secret", bs.Step[secretArgs, string]{Run: secret})
	bs.Register("note", bs.Step[noteArgs, []int]{Run: note, Undo: undoNote})
	bs.Register("wrap", bs.Step[valueArgs, json.RawMessage]{Run: wrap, ReadOnlyUnless: []string{"value"}})
	bs.Register("random", bs.Step[none, float64]{Run: random, ReadOnly: true})
	bs.Register("send", bs.Step[sendArgs, map[string]any]{Run: send})
	bs.Register("decode", bs.Step[sendArgs, any]{Run: decode})
	bs.Register("follow", bs.Step[followArgs, int]{Run: follow})
}

func main() {}
