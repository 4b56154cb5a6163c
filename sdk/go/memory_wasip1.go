package backstitch

// Memory that crosses the sandbox wall, laid out by the component model's canonical ABI.

import (
	"bytes"
	"sync"
	"unicode/utf8"
	"unsafe"
)

// inbox is where the host puts what it passes in.
//
// It is outside Go's heap. No import may be called while the host is allocating, and an allocation
// on the heap may start a collection, which reads the clock and so traps.
var inbox struct {
	base, size, used uintptr
}

// The adapter to WASI allocates while the runtime starts, and keeps that memory for good.
func init() {
	inbox.size = 0
}

//go:linkname sbrk runtime.sbrk
func sbrk(size uintptr) unsafe.Pointer

// The host never resizes an allocation, since it passes strings as the UTF-8 they already are.
//
//go:wasmexport cabi_realloc
func allocate(_, _, align, size uint32) uint32 {
	const page = 64 << 10
	start := (inbox.used + uintptr(align) - 1) &^ (uintptr(align) - 1)
	if start+uintptr(size) >= inbox.size {
		// The old block stays valid. Doubling bounds what is lost that way.
		inbox.size = max(2*inbox.size, (uintptr(size)+2*page)&^(page-1))
		inbox.base, start = uintptr(sbrk(inbox.size)), 0
		if inbox.base == 0 {
			panic("out of memory")
		}
	}
	inbox.used = start + uintptr(size)
	return uint32(inbox.base + start)
}

// address is the place of a value that the host wrote.
type address uint32

func (a address) pointer() unsafe.Pointer { return unsafe.Add(nil, uintptr(a)) }
func (a address) tag() uint8              { return *(*uint8)(a.pointer()) }
func (a address) word() uint32            { return *(*uint32)(a.pointer()) }
func (a address) bytes() []byte           { return bytes.Clone(a.view()) }
func (a address) string() string          { return string(a.view()) }

// view is the string or list of bytes here, valid until the inbox is emptied.
func (a address) view() []byte {
	return unsafe.Slice((*byte)(address(a.word()).pointer()), (a + 4).word())
}

var (
	asking sync.Mutex
	// answerArea is large enough for any import's result, and aligned for any.
	answerArea [8]uint64
)

// ask calls an import that answers through memory. What call reads from there, it must copy.
func ask(call func(answer address)) {
	asking.Lock()
	defer asking.Unlock()
	growStack(0)
	call(address(uintptr(unsafe.Pointer(&answerArea))))
	inbox.used = 0
}

// growStack makes room for allocate, so that the stack need not grow while the host is calling it.
//
//go:noinline
func growStack(index int) byte {
	var frame [2048]byte
	frame[index]++
	return frame[len(frame)-1-index]
}

// outbox keeps what an export returned from the collector until the next export is called.
var outbox []unsafe.Pointer

// record is a value for the host to read. Every field of the plugin interface fills whole words.
type record []uint32

func (r record) words(words ...uint32) record {
	return append(r, words...)
}

func (r record) text(text []byte) record {
	// The host traps on a string that is not UTF-8.
	if !utf8.Valid(text) {
		text = bytes.ToValidUTF8(text, []byte("\uFFFD"))
	}
	return r.words(keep(unsafe.Pointer(unsafe.SliceData(text))), uint32(len(text)))
}

func (r record) optionalText(text []byte) record {
	if text == nil {
		return r.words(0, 0, 0)
	}
	return r.words(1).text(text)
}

// address pads the record to the largest result, since the host checks that all of it is in bounds.
func (r record) address() uint32 {
	padded := append(r, make(record, 11)...)
	return keep(unsafe.Pointer(unsafe.SliceData(padded)))
}

func keep(pointer unsafe.Pointer) uint32 {
	outbox = append(outbox, pointer)
	return uint32(uintptr(pointer))
}
