package backstitch

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// A failure is journaled and displayed, so it keeps only the start of a body.
const failureBodyLimit = 64 << 10

// Request is an HTTP request to an origin that the operator granted.
type Request struct {
	// Method is GET if empty.
	Method string
	URL    string
	Header map[string]string
	Body   []byte
	// JSON, if not nil, is encoded as the body.
	JSON any
	// InDoubt lists statuses, beside 502 and 504, after which an unsafe request may have had its
	// effect. Their failures are marked as by [Failure.InDoubt].
	InDoubt []int
}

// Response is a server's whole answer. Header names are in lower case.
type Response struct {
	Status int
	Header map[string]string
	Body   []byte

	mayHaveActed bool
}

// Decode reads the body as JSON, and fails with "invalid_response" if it does not fit target.
func (r *Response) Decode(target any) error {
	if err := decode(r.Body, target, "invalid_response", "response"); err != nil {
		return r.doubt(asFailure(err))
	}
	return nil
}

func (r *Response) doubt(failure *Failure) *Failure {
	if r.mayHaveActed {
		return failure.InDoubt()
	}
	return failure
}

// HTTP sends a request. For a status from 400 up it gives both the response and a failure with the
// code "http_NNN". Redirects are not followed and bodies are not decompressed.
func (c *Call) HTTP(request Request) (*Response, error) {
	traceparent, _ := c.Meta["traceparent"].(string)
	if err := request.prepare(traceparent); err != nil {
		return nil, err
	}
	response, err := c.Host.Exchange(&request)
	if err != nil {
		return response, err
	}
	response.mayHaveActed = request.mayHaveActed(response.Status)
	if response.Status < 400 {
		return response, nil
	}
	start := response.Body[:min(len(response.Body), failureBodyLimit)]
	var body any
	if decode(start, &body, "", "") != nil {
		body = string(start)
	}
	status := response.Status
	failure := request.fail(fmt.Sprint("http_", status), fmt.Sprint("the server answered ", status))
	failure.Details = map[string]any{"status": status, "headers": response.Header, "body": body}
	return response, response.doubt(failure)
}

func (r *Request) isSafe() bool {
	return slices.Contains([]string{"GET", "HEAD", "OPTIONS", "TRACE"}, r.Method)
}

func (r *Request) mayHaveActed(status int) bool {
	// 307 and 308 ask for the same request elsewhere.
	if r.isSafe() || status == 307 || status == 308 {
		return false
	}
	// A proxy gives 502 and 504 without knowing what the server behind it did.
	return status < 400 || status == 502 || status == 504 || slices.Contains(r.InDoubt, status)
}

func (r *Request) prepare(traceparent string) (err error) {
	r.Method = strings.ToUpper(cmp.Or(r.Method, "GET"))
	if _, err := r.target(); err != nil {
		return err
	}
	header := map[string]string{}
	if traceparent != "" {
		header["traceparent"] = traceparent
	}
	if r.JSON != nil {
		header["content-type"] = "application/json"
		if r.Body, err = encode(r.JSON, "invalid_request", "the request's body"); err != nil {
			return err
		}
	}
	for name, value := range r.Header {
		header[strings.ToLower(name)] = value
	}
	// Some servers answer 411 to these without a length.
	if len(r.Body) > 0 || slices.Contains([]string{"POST", "PUT", "PATCH"}, r.Method) {
		header["content-length"] = strconv.Itoa(len(r.Body))
	}
	r.Header = header
	return nil
}

func (r *Request) target() (*url.URL, error) {
	target, err := url.Parse(r.URL)
	if err != nil || target.Host == "" || (target.Scheme != "http" && target.Scheme != "https") {
		return nil, r.fail("invalid_request", "that is not a valid http:// or https:// URL")
	}
	if target.User != nil {
		return nil, Fail("invalid_request", "the URL holds a user name; send credentials in a header")
	}
	return target, nil
}

// fail names the request, less its query, which often holds a key.
func (r *Request) fail(code, cause string) *Failure {
	address, _, _ := strings.Cut(r.URL, "?")
	return Fail(code, "%s %s: %s", r.Method, address, cause)
}
