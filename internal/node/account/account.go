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
	"slices"
	"strings"
	"syscall"
	"unsafe"

	"imp/internal/hint"
	"imp/internal/node"
)

// ErrUnknown means that NSS answered, and has no such user. glibc reports only the last source
// that it asked, so with "files sss systemd" an outage can read so too. For groups it reports no failure at all.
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

// Signer is ByID, with the errors of a launch. With an error, the user has the uid for a name.
func Signer(uid uint32) (User, error) {
	user, err := ByID(uid)
	if err == nil {
		return user, nil
	}
	user = User{Name: fmt.Sprint(uid), UID: uid}
	if err == ErrUnknown {
		return user, fmt.Errorf("userid %d is invalid on %s: %w", uid, node.Name(), err)
	}
	return user, fmt.Errorf("cannot look up userid %d on %s: %w", uid, node.Name(), err)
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

// Each retry with more room would be another query. Pages that stay untouched cost nothing.
const (
	maxEntry  = 1 << 20
	maxGroups = 65536 // the kernel's limit
)

func lookup(get func(*C.struct_passwd, *C.char, C.size_t, **C.struct_passwd) C.int) (User, error) {
	// The entry points into the rest of its block, which is C's memory.
	pw := (*C.struct_passwd)(C.malloc(C.sizeof_struct_passwd + maxEntry))
	defer C.free(unsafe.Pointer(pw))
	var found *C.struct_passwd
	code := C.int(C.EINTR)
	for tries := 0; code == C.EINTR && tries < 10; tries++ {
		code = get(pw, (*C.char)(unsafe.Add(unsafe.Pointer(pw), C.sizeof_struct_passwd)), maxEntry, &found)
	}
	switch {
	case found != nil:
		return User{C.GoString(pw.pw_name), uint32(pw.pw_uid), uint32(pw.pw_gid), C.GoString(pw.pw_dir)}, nil
	case code == 0:
		return User{}, ErrUnknown
	}
	return User{}, hint.Add(fmt.Errorf("the lookup failed (%w)", syscall.Errno(code)), "is a source in /etc/nsswitch.conf down?")
}

// Groups returns the user's supplementary groups, the primary one among them.
// Like initgroups(3), it drops those that the kernel has no room for.
func (u User) Groups() ([]uint32, error) {
	name, list, n := C.CString(u.Name), (*C.gid_t)(C.malloc(4*maxGroups)), C.int(maxGroups)
	defer C.free(unsafe.Pointer(name))
	defer C.free(unsafe.Pointer(list))
	if C.getgrouplist(name, C.gid_t(u.GID), list, &n) < 0 && n == maxGroups {
		return nil, errors.New("out of memory for the groups of " + u.Name)
	}
	return slices.Clone(unsafe.Slice((*uint32)(list), min(n, maxGroups))), nil
}
