// Package account looks users up through NSS, so that sssd and LDAP count.
package account

/*
#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <stdlib.h>
*/
import "C"

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"unsafe"
)

// ErrUnknown means that NSS answered, and has no such user.
var ErrUnknown = errors.New("no such user")

// A User is an entry in the password database.
type User struct {
	Name     string
	UID, GID uint32
	Home     string
}

// ByID looks up a uid.
func ByID(uid uint32) (User, error) {
	user, err := lookup(func(pw *C.struct_passwd, buf *C.char, size C.size_t, found **C.struct_passwd) C.int {
		return C.getpwuid_r(C.uid_t(uid), pw, buf, size, found)
	})
	if err == nil && user.UID != uid {
		return User{}, fmt.Errorf("NSS answered with uid %d", user.UID)
	}
	return user, err
}

// ByName looks up a user name.
func ByName(name string) (User, error) {
	if strings.IndexByte(name, 0) >= 0 {
		return User{}, ErrUnknown
	}
	cname := C.CString(name)
	defer C.free(unsafe.Pointer(cname))
	return lookup(func(pw *C.struct_passwd, buf *C.char, size C.size_t, found **C.struct_passwd) C.int {
		return C.getpwnam_r(cname, pw, buf, size, found)
	})
}

// ParseUID takes what a person typed for a user: a name, or else a number,
// which need not be known on this host.
func ParseUID(nameOrID string) (uint32, error) {
	user, err := ByName(nameOrID)
	if err == nil {
		return user.UID, nil
	}
	if uid, err := strconv.ParseUint(nameOrID, 10, 32); err == nil {
		return uint32(uid), nil
	}
	return 0, fmt.Errorf("user %q: %w", nameOrID, err)
}

func lookup(get func(*C.struct_passwd, *C.char, C.size_t, **C.struct_passwd) C.int) (User, error) {
	// The entry points into buf, so both are C's memory, and are copied before they are freed.
	pw := (*C.struct_passwd)(C.malloc(C.sizeof_struct_passwd))
	defer C.free(unsafe.Pointer(pw))
	for size := C.size_t(1024); ; size *= 2 {
		buf := C.malloc(size)
		defer C.free(buf)
		var found *C.struct_passwd
		switch code := get(pw, (*C.char)(buf), size, &found); {
		case found != nil:
			return User{C.GoString(pw.pw_name), uint32(pw.pw_uid), uint32(pw.pw_gid), C.GoString(pw.pw_dir)}, nil
		case code == C.EINTR || code == C.ERANGE:
			if size >= 1<<20 {
				return User{}, syscall.Errno(code)
			}
		case code == 0 || code == C.ENOENT || code == C.ESRCH:
			return User{}, ErrUnknown
		default:
			return User{}, syscall.Errno(code)
		}
	}
}

// Groups returns the user's supplementary groups, the primary one among them.
func (u User) Groups() ([]uint32, error) {
	const kernelLimit = 65536
	name := C.CString(u.Name)
	defer C.free(unsafe.Pointer(name))
	for size := 256; size <= kernelLimit; size *= 4 {
		groups, n := make([]uint32, size), C.int(size)
		// gid_t is 32 bits wide on Linux.
		if C.getgrouplist(name, C.gid_t(u.GID), (*C.gid_t)(&groups[0]), &n) >= 0 {
			return groups[:n], nil
		}
	}
	return nil, fmt.Errorf("user %s is in more than %d groups", u.Name, kernelLimit)
}
