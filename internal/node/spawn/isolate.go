package spawn

// #include "spawn.h"
import "C"

import (
	"strconv"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
	"imp/internal/node"
)

// Isolate has the process that is to be the program make mounts, if there are any, in a namespace of its own.
// ownIPC gives it an IPC namespace with the node's settings. Shell can be read when that is done.
func (s *Starter) Isolate(mounts []node.Mount, ownIPC bool) error {
	var list []string
	for _, m := range mounts {
		var fields [C.MOUNT_FIELDS]string
		fields[C.MOUNT_SOURCE], fields[C.MOUNT_TARGET], fields[C.MOUNT_TYPE] = m.Source, m.Target, m.Type
		fields[C.MOUNT_FLAGS], fields[C.MOUNT_OPTIONS] = strconv.FormatUint(uint64(m.Flags), 10), m.Options
		list = append(list, fields[:]...)
	}
	isolation := C.struct_isolation{own_ipc: C.bool(ownIPC)}
	return s.send(append([]byte{C.ISOLATE}, bytesOf(&isolation)...), list)
}

// Isolated returns the outcome of Isolate: a descriptor of "/" as the program will see it.
func (s *Starter) Isolated() (root int, err error) {
	var r C.struct_report
	control := make([]byte, unix.CmsgSpace(C.sizeof_int))
	n, size, _, _, err := unix.Recvmsg(s.Shell, bytesOf(&r), control, unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC)
	if err != nil || n != C.sizeof_struct_report {
		return -1, ErrGone
	}
	if r.kind != C.ISOLATED {
		return -1, failureIn(&r)
	}
	if messages, err := unix.ParseSocketControlMessage(control[:size]); err == nil && len(messages) == 1 {
		if fds, err := unix.ParseUnixRights(&messages[0]); err == nil && len(fds) == 1 {
			return fds[0], nil
		}
	}
	return -1, hint.New("private folders: the kernel did not pass a descriptor", "check the limit on open files")
}
