package backstitch

// The `host` interface of plugin.wit.

import "strings"

//go:wasmimport backstitch:plugin/host@1.0.0 log
func hostLog(level uint32, message string)

//go:wasmimport backstitch:plugin/host@1.0.0 secret
func hostSecret(name string, answer address)

//go:wasmimport backstitch:plugin/host@1.0.0 save
func hostSave(key, value string, answer address)

//go:wasmimport backstitch:plugin/host@1.0.0 load
func hostLoad(key string, answer address)

//go:wasmimport backstitch:plugin/host@1.0.0 run-body
func hostRunBody(args string, answer address)

type engine struct{}

func (engine) Log(level Level, message string) {
	hostLog(uint32(min(level, Error)), wellFormed(message))
}

func (engine) Secret(name string) (value string, granted bool) {
	ask(func(answer address) {
		hostSecret(wellFormed(name), answer)
		if granted = answer.tag() == 1; granted {
			value = (answer + 4).string()
		}
	})
	return value, granted
}

func (engine) Save(key string, value []byte) (err error) {
	ask(func(answer address) {
		hostSave(wellFormed(key), string(value), answer)
		if answer.tag() == 1 {
			err = liftFailure(answer + 4)
		}
	})
	return err
}

func (engine) Load(key string) (value []byte, found bool) {
	ask(func(answer address) {
		hostLoad(wellFormed(key), answer)
		if found = answer.tag() == 1; found {
			value = (answer + 4).bytes()
		}
	})
	return value, found
}

func (engine) RunBody(args []byte) (result []byte, err error) {
	ask(func(answer address) {
		hostRunBody(wellFormed(string(args)), answer)
		if answer.tag() == 1 {
			err = liftFailure(answer + 4)
		} else {
			result = (answer + 4).bytes()
		}
	})
	return result, err
}

// The host traps on a string that is not UTF-8.
func wellFormed(text string) string {
	return strings.ToValidUTF8(text, "\uFFFD")
}
