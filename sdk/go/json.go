package backstitch

import (
	"bytes"
	"encoding/json"
	"strings"
)

// decode reads a number that is bound for an `any` as a json.Number, since a float64 would round it.
func decode(text []byte, target any, code, what string) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(target); err != nil {
		return Fail(code, "invalid %s: %s", what, strings.TrimPrefix(err.Error(), "json: "))
	}
	if len(bytes.TrimSpace(text[decoder.InputOffset():])) > 0 {
		return Fail(code, "invalid %s: there is more after the value", what)
	}
	return nil
}

func encode(value any, code, what string) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return nil, Fail(code, "%s is not JSON: %s", what, strings.TrimPrefix(err.Error(), "json: "))
	}
	return bytes.TrimSuffix(text.Bytes(), []byte("\n")), nil
}
