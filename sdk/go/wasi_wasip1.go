package backstitch

// The part of wasi:http that sending a request takes.

type handle uint32

//go:wasmimport wasi:http/types@0.2.6 [constructor]fields
func newFields() handle

//go:wasmimport wasi:http/types@0.2.6 [method]fields.append
func fieldsAppend(fields handle, name, value string, answer address)

//go:wasmimport wasi:http/types@0.2.6 [method]fields.entries
func fieldsEntries(fields handle, answer address)

//go:wasmimport wasi:http/types@0.2.6 [resource-drop]fields
func dropFields(fields handle)

//go:wasmimport wasi:http/types@0.2.6 [constructor]outgoing-request
func newRequest(fields handle) handle

//go:wasmimport wasi:http/types@0.2.6 [method]outgoing-request.set-method
func setMethod(request handle, method uint32, other string) (refused bool)

//go:wasmimport wasi:http/types@0.2.6 [method]outgoing-request.set-scheme
func setScheme(request handle, some, secure bool, other string) (refused bool)

//go:wasmimport wasi:http/types@0.2.6 [method]outgoing-request.set-authority
func setAuthority(request handle, some bool, authority string) (refused bool)

//go:wasmimport wasi:http/types@0.2.6 [method]outgoing-request.set-path-with-query
func setPath(request handle, some bool, path string) (refused bool)

//go:wasmimport wasi:http/types@0.2.6 [method]outgoing-request.body
func requestBody(request handle, answer address)

//go:wasmimport wasi:http/types@0.2.6 [resource-drop]outgoing-request
func dropRequest(request handle)

//go:wasmimport wasi:http/types@0.2.6 [method]outgoing-body.write
func outgoingStream(body handle, answer address)

//go:wasmimport wasi:http/types@0.2.6 [static]outgoing-body.finish
func finishBody(body handle, some bool, trailers handle, answer address)

//go:wasmimport wasi:http/types@0.2.6 [resource-drop]outgoing-body
func dropOutgoingBody(body handle)

//go:wasmimport wasi:http/outgoing-handler@0.2.6 handle
func sendRequest(request handle, some bool, options handle, answer address)

//go:wasmimport wasi:http/types@0.2.6 [method]future-incoming-response.subscribe
func futureSubscribe(future handle) handle

//go:wasmimport wasi:http/types@0.2.6 [method]future-incoming-response.get
func futureGet(future handle, answer address)

//go:wasmimport wasi:http/types@0.2.6 [resource-drop]future-incoming-response
func dropFuture(future handle)

//go:wasmimport wasi:http/types@0.2.6 [method]incoming-response.status
func responseStatus(response handle) uint32

//go:wasmimport wasi:http/types@0.2.6 [method]incoming-response.headers
func responseFields(response handle) handle

//go:wasmimport wasi:http/types@0.2.6 [method]incoming-response.consume
func responseBody(response handle, answer address)

//go:wasmimport wasi:http/types@0.2.6 [resource-drop]incoming-response
func dropResponse(response handle)

//go:wasmimport wasi:http/types@0.2.6 [method]incoming-body.stream
func incomingStream(body handle, answer address)

//go:wasmimport wasi:http/types@0.2.6 [resource-drop]incoming-body
func dropIncomingBody(body handle)

//go:wasmimport wasi:io/streams@0.2.6 [method]input-stream.blocking-read
func streamRead(stream handle, limit uint64, answer address)

//go:wasmimport wasi:io/streams@0.2.6 [resource-drop]input-stream
func dropInputStream(stream handle)

//go:wasmimport wasi:io/streams@0.2.6 [method]output-stream.check-write
func streamRoom(stream handle, answer address)

//go:wasmimport wasi:io/streams@0.2.6 [method]output-stream.write
func streamWrite(stream handle, data string, answer address)

//go:wasmimport wasi:io/streams@0.2.6 [method]output-stream.subscribe
func streamSubscribe(stream handle) handle

//go:wasmimport wasi:io/streams@0.2.6 [resource-drop]output-stream
func dropOutputStream(stream handle)

//go:wasmimport wasi:io/poll@0.2.6 poll
func poll(pollables *handle, count uint32, answer address)

//go:wasmimport wasi:io/poll@0.2.6 [method]pollable.block
func block(pollable handle)

//go:wasmimport wasi:io/poll@0.2.6 [resource-drop]pollable
func dropPollable(pollable handle)

//go:wasmimport wasi:io/error@0.2.6 [resource-drop]error
func dropError(err handle)
