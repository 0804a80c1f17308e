// Package relay is the front's output, and all of the front once the job runs;
// relay.c says why that is C. It runs with the owner's rights alone.
package relay

/*
#cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter -fstack-protector-strong
#include "relay.h"
*/
import "C"

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"imp/internal/privsep"
)

// A Voice speaks for the front, to people and to systemd. What it copies for C
// is not freed: the front says a few things, and ends.
type Voice struct{ c C.struct_voice }

// NewVoice returns p's.
func NewVoice(p *privsep.Process) Voice {
	socket, _ := p.Caller.LookupEnv("NOTIFY_SOCKET")
	return Voice{C.struct_voice{name: C.CString(p.Name), socket: C.CString(socket)}}
}

// Notify tells systemd, if it is listening.
func (v Voice) Notify(state string) { C.relay_notify(v.c, C.CString(""), C.CString(state)) }

// End says text, unless it is empty, and ends this process as another ended. It does not return.
func (v Voice) End(status unix.WaitStatus, text string) {
	C.relay_end(v.c, C.int(status), C.CString(text))
}

// Follow passes signals to the monitor and obeys it, until it says how to end.
// It must be called on the first thread, between two messages, and does not return.
func (v Voice) Follow(p *privsep.Process) {
	socket, signals, pending := p.Descriptors()
	// The flags are boot.c's own memory.
	r := C.struct_relay{socket: C.int(socket), signals: C.int(signals), pending: (*C.uint)(unsafe.Pointer(pending)), monitor: C.pid_t(p.Peer)}
	for b := range r.for_job {
		if (privsep.Signal{Number: unix.Signal(b & 127), Terminal: b >= 128}).ForJob() {
			r.for_job[b] = 1
		}
	}
	C.relay_follow(v.c, r)
}

// WriteLine does without os.File, for which a broken pipe would be fatal.
func WriteLine(fd int, text string) {
	C.relay_write(C.int(fd), C.CString(text+"\n"), C.size_t(len(text)+1))
}
