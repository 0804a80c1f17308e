// Package node and the packages below it run as root. They are the machine:
// accounts, PAM, cgroups, devices, mounts, starting and reaping, trusted files.
package node

/*
#include <fnmatch.h>
#include <stdlib.h>
*/
import "C"

import (
	"encoding/hex"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Name returns the host's name.
func Name() string {
	var names unix.Utsname
	unix.Uname(&names) // fails only for a bad address
	return unix.ByteSliceToString(names.Nodename[:])
}

// RandomHex returns size bytes that nobody can guess. crypto/rand would set much more up.
func RandomHex(size int) (string, error) {
	random := make([]byte, size)
	if _, err := unix.Getrandom(random, 0); err != nil {
		return "", fmt.Errorf("getrandom: %w", err)
	}
	return hex.EncodeToString(random), nil
}

// Match is fnmatch(3), with no flags. Neither text may hold NUL.
func Match(pattern, name string) bool {
	cpattern, cname := C.CString(pattern), C.CString(name)
	defer C.free(unsafe.Pointer(cpattern))
	defer C.free(unsafe.Pointer(cname))
	return C.fnmatch(cpattern, cname, 0) == 0
}
