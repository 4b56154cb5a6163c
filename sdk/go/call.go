package backstitch

// Level is how much a log line matters.
type Level uint8

// The levels, from least to most.
const (
	Trace Level = iota
	Debug
	Info
	Warn
	Error
)

// Host is the engine, or a test's stand-in for it. Steps reach it through the methods of [Call].
type Host interface {
	Log(level Level, message string)
	Secret(name string) (value string, granted bool)
	Save(key string, value []byte) error
	Load(key string) (value []byte, found bool)
	// RunBody takes and gives JSON text.
	RunBody(args []byte) ([]byte, error)
	Exchange(request *Request) (*Response, error)
}

// Call is one request to a step. Compensate and Undo get the options and key that Run got.
type Call struct {
	// Step is which of the plugin's steps is meant.
	Step string
	// Options is the step's `options:` block. In it, as in any `any`, a number is a json.Number.
	Options map[string]any
	// Context is the run's context.
	Context map[string]any
	// Meta holds further facts from the engine, such as "traceparent".
	Meta  map[string]any
	RunID string
	// Path is where this step stands in the run, such as `ship[3]/label`.
	Path string
	// Attempt counts from 1. Undo counts its own attempts.
	Attempt int
	// IdempotencyKey is the same on every attempt and after a crash, and different for every other
	// step and run. Add a suffix before sending it with a different request, such as a refund.
	IdempotencyKey string
	Host           Host
}

// Log adds a line to the step's log. Standard output and standard error end up there too.
func (c *Call) Log(level Level, message string) {
	c.Host.Log(level, message)
}

// Secret gives a secret that this plugin was granted, and fails with "denied" for any other.
func (c *Call) Secret(name string) (string, error) {
	value, granted := c.Host.Secret(name)
	if !granted {
		return "", Fail("denied", "the secret %s was not granted", name)
	}
	return value, nil
}

// Save durably keeps a note for this step's later attempts, Compensate and Undo.
func (c *Call) Save(key string, value []byte) error {
	return c.Host.Save(key, value)
}

// Load gives the note that this step last saved under key.
func (c *Call) Load(key string) (value []byte, found bool) {
	return c.Host.Load(key)
}

// RunBody runs the steps that an `around` step wraps, and decodes their result into result.
func (c *Call) RunBody(args, result any) error {
	text, err := encode(args, "invalid_arguments", "`args`")
	if err != nil {
		return err
	}
	if text, err = c.Host.RunBody(text); err != nil {
		return err
	}
	return decode(text, result, "invalid_result", "result of the body")
}
