package backstitch

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"testing"
	"time"
)

type audit struct {
	By   string `json:"by"`
	Name int    `json:"name"`
}

type tree struct {
	audit
	Name     string `json:"name,omitempty" description:"What it is called"`
	Size     *uint8
	Planted  time.Time `json:"planted,omitzero"`
	Children []tree    `json:"children,omitempty"`
	Skipped  bool      `json:"-"`
}

func TestTheSchemaFollowsTheType(t *testing.T) {
	got, _ := json.Marshal(schemaOf(reflect.TypeFor[tree](), nil))
	want := `{"properties":{"Size":{"anyOf":[{"minimum":0,"type":"integer"},{"type":"null"}]},` +
		`"by":{"type":"string"},"children":{"items":{},"type":["array","null"]},` +
		`"name":{"description":"What it is called","type":"string"},"planted":{}},` +
		`"required":["by"],"type":"object"}`
	if string(got) != want {
		t.Errorf("got %s", got)
	}
}

func TestArgumentsThatDoNotFitNeverReachTheStep(t *testing.T) {
	step := Step[audit, int]{
		Run:        func(*Call, audit) (int, error) { panic("ran") },
		Compensate: func(*Call, audit, *Failure) (*int, error) { panic("compensated") },
	}
	args := []byte(`{"by": 1}`)
	_, err := step.run(&Call{}, args)
	if asFailure(err).Code != "invalid_arguments" {
		t.Errorf("run gave %v", err)
	}
	if recovered, err := step.compensate(&Call{}, args, asFailure(err)); recovered != nil || err != nil {
		t.Errorf("compensate gave %s, %v", recovered, err)
	}
}

func TestAWrappedFailureKeepsItsCode(t *testing.T) {
	for err, want := range map[error]string{
		errors.New("plain"):                              "error: plain",
		Fail("declined", "card %d", 7):                   "declined: card 7",
		fmt.Errorf("paying: %w", Fail("declined", "no")): "declined: paying: declined: no",
	} {
		if got := asFailure(err).Error(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestANameIsRegisteredOnce(t *testing.T) {
	defer func() {
		registry = nil
		if got := recover(); got != "two steps are named `twice`" {
			t.Errorf("got %v", got)
		}
	}()
	step := Step[any, any]{Run: func(*Call, any) (any, error) { return nil, nil }}
	Register("twice", step)
	Register("twice", step)
}

func TestTagsMarkURLsAndPaths(t *testing.T) {
	got, _ := json.Marshal(schemaOf(reflect.TypeFor[struct {
		Path string `json:"path" x-address:"path" x-removes:"true"`
		URL  string `json:"url" x-address:"url" x-removes:"method=DELETE"`
	}](), nil)["properties"])
	want := `{"path":{"type":"string","x-address":"path","x-removes":true},` +
		`"url":{"type":"string","x-address":"url","x-removes":{"method":"DELETE"}}}`
	if string(got) != want {
		t.Errorf("got %s", got)
	}
}

func TestALongIDReachesTheResultAndTheUndo(t *testing.T) {
	var undone string
	step := Step[json.Number, []any]{
		Run: func(_ *Call, parent json.Number) ([]any, error) {
			var ids []any
			err := (&Response{Body: []byte(`[123456789012345678901, 1e400, "a\ud83d"]`)}).Decode(&ids)
			return append(ids, parent), err
		},
		Undo: func(_ *Call, _ json.Number, ids []any) error {
			undone = fmt.Sprint(ids)
			return nil
		},
	}
	args := []byte("100000000000000000001")
	out, err := step.run(&Call{}, args)
	if err == nil {
		err = step.undo(&Call{}, args, out.result)
	}
	if err != nil || undone != "[123456789012345678901 1e400 a\ufffd 100000000000000000001]" {
		t.Errorf("undid %s, %v", undone, err)
	}
}
