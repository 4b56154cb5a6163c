package backstitch_test

import (
	"maps"
	"strings"
	"testing"

	"backstitch"
	"backstitch/backstitchtest"
)

func answering(status int, body string) *backstitchtest.Host {
	return &backstitchtest.Host{HTTP: func(*backstitch.Request) (*backstitch.Response, error) {
		return &backstitch.Response{Status: status, Body: []byte(body)}, nil
	}}
}

func TestARequestIsEncodedAndTraced(t *testing.T) {
	host := answering(201, "9007199254740993")
	call := host.Call()
	call.Meta = map[string]any{"traceparent": "00-1"}
	response, err := call.HTTP(backstitch.Request{
		Method: "post", URL: "https://shop.example.com", Header: map[string]string{"X-Key": "k"}, JSON: "é",
	})
	var id int64
	if err != nil || response.Decode(&id) != nil || id != 1<<53+1 {
		t.Fatalf("got %d, %v", id, err)
	}
	want := map[string]string{
		"x-key": "k", "traceparent": "00-1", "content-type": "application/json", "content-length": "4",
	}
	if sent := host.Requests[0]; sent.Method != "POST" || !maps.Equal(sent.Header, want) {
		t.Errorf("sent %+v", sent)
	}
}

func TestARefusalGivesTheResponseToo(t *testing.T) {
	response, err := answering(404, "404 gone").Call().HTTP(backstitch.Request{URL: "https://shop.example.com/a?key=1"})
	failure := err.(*backstitch.Failure)
	if response.Status != 404 || err.Error() != "http_404: GET https://shop.example.com/a: the server answered 404" {
		t.Errorf("got %v", err)
	}
	if body := failure.Details.(map[string]any)["body"]; body != "404 gone" {
		t.Errorf("the body is %v", body)
	}
}

func TestABadURLIsNotSent(t *testing.T) {
	for _, url := range []string{"shop.example.com", "ftp://example.com", "http://a:b@example.com"} {
		_, err := answering(200, "").Call().HTTP(backstitch.Request{URL: url})
		if err == nil || !strings.HasPrefix(err.Error(), "invalid_request") {
			t.Errorf("%s gave %v", url, err)
		}
	}
}

func TestAnUnsafeRequestThatMayHaveActedIsInDoubt(t *testing.T) {
	for _, it := range []struct {
		method    string
		status    int
		isInDoubt bool
	}{
		{"POST", 502, true}, {"DELETE", 504, true}, {"POST", 500, true}, {"POST", 201, true},
		{"POST", 503, false}, {"GET", 504, false}, {"GET", 200, false},
	} {
		request := backstitch.Request{Method: it.method, URL: "https://shop.example.com", InDoubt: []int{500}}
		response, err := answering(it.status, "<html>").Call().HTTP(request)
		if err == nil {
			err = response.Decode(new(any))
		}
		details, _ := err.(*backstitch.Failure).Details.(map[string]any)
		if (details["in_doubt"] == true) != it.isInDoubt {
			t.Errorf("%+v gave %v", it, details)
		}
	}
}

func TestDoubtKeepsTheFieldsOfAStruct(t *testing.T) {
	failure := backstitch.Failure{Details: struct{ Order string }{"a"}}
	details := failure.InDoubt().Details.(map[string]any)
	if !maps.Equal(details, map[string]any{"Order": "a", "in_doubt": true}) {
		t.Errorf("got %v", details)
	}
}
