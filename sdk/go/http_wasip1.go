package backstitch

import "fmt"

// Exchange sends a request through wasi:http.
func (engine) Exchange(request *Request) (*Response, error) {
	outgoing, err := request.lower()
	if err != nil {
		return nil, err
	}
	body := take(requestBody, outgoing)
	var future handle
	ask(func(answer address) {
		sendRequest(outgoing, false, 0, answer)
		future, err = request.handleOrError(answer)
	})
	if err != nil {
		dropOutgoingBody(body)
		return nil, err
	}
	defer dropFuture(future)
	answered := futureSubscribe(future)
	defer dropPollable(answered)
	upload(string(request.Body), body, answered)
	ask(func(answer address) { finishBody(body, false, 0, answer) })
	block(answered)

	var incoming handle
	ask(func(answer address) {
		futureGet(future, answer)
		// It is ready and taken once, so the option and the outer result need no look.
		incoming, err = request.handleOrError(answer + 16)
	})
	if err != nil {
		return nil, err
	}
	defer dropResponse(incoming)
	response := &Response{Status: int(responseStatus(incoming)), Header: liftHeader(incoming)}
	if !download(incoming, &response.Body) {
		return nil, request.unanswered("the response broke off")
	}
	return response, nil
}

func (r *Request) lower() (handle, error) {
	target, err := r.target()
	if err != nil {
		return 0, err
	}
	fields := newFields()
	for name, value := range r.Header {
		ask(func(answer address) {
			if fieldsAppend(fields, wellFormed(name), value, answer); answer.tag() == 1 {
				err = r.fail("invalid_request", "`"+name+"` cannot be sent")
			}
		})
	}
	const otherMethod = 9
	outgoing := newRequest(fields)
	if setMethod(outgoing, otherMethod, wellFormed(r.Method)) ||
		setScheme(outgoing, true, target.Scheme == "https", "") ||
		setAuthority(outgoing, true, wellFormed(target.Host)) ||
		setPath(outgoing, true, wellFormed(target.RequestURI())) {
		err = r.fail("invalid_request", "the method or the URL is not valid")
	}
	if err != nil {
		dropRequest(outgoing)
	}
	return outgoing, err
}

// take gets a child resource, which can fail only the second time.
func take(get func(handle, address), parent handle) (child handle) {
	ask(func(answer address) {
		get(parent, answer)
		child = handle((answer + 4).word())
	})
	return child
}

// upload ends early if the server stops reading. Its answer then says why.
func upload(data string, body, answered handle) {
	stream := take(outgoingStream, body)
	defer dropOutputStream(stream)
	writable := streamSubscribe(stream)
	defer dropPollable(writable)
	for open := true; open && data != ""; {
		ask(func(answer address) {
			if streamRoom(stream, answer); answer.tag() == 1 {
				closed(answer + 8)
				open = false
			} else if room := min(*(*uint64)((answer + 8).pointer()), uint64(len(data))); room == 0 {
				poll(&[]handle{writable, answered}[0], 2, answer)
				open = (answer+4).word() == 2 || address(answer.word()).word() == 0
			} else if streamWrite(stream, data[:room], answer); answer.tag() == 1 {
				closed(answer + 4)
				open = false
			} else {
				data = data[room:]
			}
		})
	}
}

func download(incoming handle, data *[]byte) (whole bool) {
	body := take(responseBody, incoming)
	defer dropIncomingBody(body)
	stream := take(incomingStream, body)
	defer dropInputStream(stream)
	for open := true; open; {
		ask(func(answer address) {
			if streamRead(stream, 64<<10, answer); answer.tag() == 1 {
				open, whole = false, closed(answer+4)
			} else {
				*data = append(*data, (answer + 4).view()...)
			}
		})
	}
	return whole
}

// closed disposes of a `stream-error`, and says whether the stream merely came to its end.
func closed(at address) bool {
	if at.tag() == 0 {
		dropError(handle((at + 4).word()))
	}
	return at.tag() == 1
}

func liftHeader(incoming handle) map[string]string {
	fields := responseFields(incoming)
	defer dropFields(fields)
	header := map[string]string{}
	ask(func(answer address) {
		fieldsEntries(fields, answer)
		for i := range (answer + 4).word() {
			entry := address(answer.word() + 16*i)
			name, value := entry.string(), (entry + 8).string()
			if earlier, repeated := header[name]; repeated && name == "set-cookie" {
				value = earlier + "\n" + value // Cookies hold commas.
			} else if repeated {
				value = earlier + ", " + value
			}
			header[name] = value
		}
	})
	return header
}

// handleOrError reads a `result` of a resource or an `error-code`, whose cases it knows by number.
// Only errors that arise before anything is sent may say that nothing happened.
func (r *Request) handleOrError(at address) (handle, error) {
	if at.tag() == 0 {
		return handle((at + 8).word()), nil
	}
	switch code := (at + 8).tag(); code {
	case 0, 1, 2:
		return 0, r.fail("connection", "the host's name did not resolve")
	case 3, 5, 6, 8, 11, 37:
		return 0, r.fail("connection", "no connection could be made")
	case 4, 15:
		return 0, r.fail("denied", "the request was not allowed")
	case 12, 13, 14:
		return 0, r.fail("tls", "the TLS handshake failed")
	case 18, 19, 20:
		return 0, r.fail("invalid_request", "the method or the URL is not valid")
	default:
		return 0, r.unanswered(fmt.Sprintf("no whole answer came (wasi:http error %d)", code))
	}
}

func (r *Request) unanswered(cause string) error {
	if r.isSafe() {
		return r.fail("connection", cause)
	}
	return r.fail("outcome_unknown", cause+"; the server may have acted on it")
}
