// Package backstitchtest runs steps natively, against a fake host.
package backstitchtest

import (
	"bytes"
	"crypto/rand"

	"backstitch"
)

// Host stands in for the engine. The zero value grants nothing.
type Host struct {
	Secrets map[string]string
	// HTTP answers the step's requests.
	HTTP func(*backstitch.Request) (*backstitch.Response, error)
	// Body makes the step an `around` step. It takes and gives JSON text.
	Body func(args []byte) ([]byte, error)

	// What the step has done so far.
	Logs     []Log
	Notes    map[string][]byte
	Requests []*backstitch.Request
}

// Log is a line that a step logged.
type Log struct {
	Level   backstitch.Level
	Message string
}

// Call makes the first call to a step of a new run. Pass the same one to Run and then to Undo.
func (h *Host) Call() *backstitch.Call {
	return &backstitch.Call{
		Step: "step", RunID: "test", Path: "step", Attempt: 1, IdempotencyKey: rand.Text(), Host: h,
	}
}

// Log implements [backstitch.Host].
func (h *Host) Log(level backstitch.Level, message string) {
	h.Logs = append(h.Logs, Log{level, message})
}

// Secret implements [backstitch.Host].
func (h *Host) Secret(name string) (string, bool) {
	value, granted := h.Secrets[name]
	return value, granted
}

// Save implements [backstitch.Host].
func (h *Host) Save(key string, value []byte) error {
	if h.Notes == nil {
		h.Notes = map[string][]byte{}
	}
	h.Notes[key] = bytes.Clone(value)
	return nil
}

// Load implements [backstitch.Host].
func (h *Host) Load(key string) ([]byte, bool) {
	value, found := h.Notes[key]
	return bytes.Clone(value), found
}

// RunBody implements [backstitch.Host].
func (h *Host) RunBody(args []byte) ([]byte, error) {
	if h.Body == nil {
		return nil, backstitch.Fail("no_body", "only an `around` step has a body; set Host.Body")
	}
	return h.Body(args)
}

// Exchange implements [backstitch.Host].
func (h *Host) Exchange(request *backstitch.Request) (*backstitch.Response, error) {
	if h.HTTP == nil {
		return nil, backstitch.Fail("denied", "there is no server; set Host.HTTP")
	}
	h.Requests = append(h.Requests, request)
	return h.HTTP(request)
}
