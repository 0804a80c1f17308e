// Package program finds and runs programs as execvp(3) does, for callers that
// have no privilege.
package program

import (
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node/spawn"
)

// Run has start try each place where args[0] may be, until it succeeds or fails
// for good. search is a PATH. A file that the kernel does not know is given to /bin/sh.
// Its error is a *spawn.ExecError.
func Run(args []string, search string, start func(path string, args []string) error) error {
	failure := &spawn.ExecError{Path: args[0], Errno: unix.ENOENT}
	for _, path := range candidates(args[0], search) {
		var st unix.Stat_t
		err := unix.Stat(path, &st) // cheaper than a start that fails
		if err == nil {
			err = start(path, args)
		}
		if err == unix.ENOEXEC {
			err = start("/bin/sh", slices.Concat([]string{"/bin/sh", path}, args[1:]))
		}
		if err == nil {
			return nil
		}
		switch errno, _ := errors.AsType[unix.Errno](err); errno {
		case unix.EACCES, unix.ENOENT, unix.ENOTDIR, unix.ESTALE, unix.ENODEV, unix.ETIMEDOUT:
			if failure.Errno != unix.EACCES {
				failure.Errno = errno
			}
		default:
			return &spawn.ExecError{Path: args[0], Errno: errno}
		}
	}
	return failure
}

// Find returns name if it has a slash, and else the first file in search that
// somebody may execute.
func Find(name, search string) (found string, err error) {
	if strings.Contains(name, "/") {
		return name, nil
	}
	err = Run([]string{name}, search, func(path string, _ []string) error {
		var st unix.Stat_t
		if unix.Stat(path, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG || st.Mode&0o111 == 0 {
			return unix.EACCES
		}
		found = path
		return nil
	})
	return found, err
}

func candidates(name, search string) (paths []string) {
	if name == "" || strings.Contains(name, "/") {
		return []string{name}
	}
	for dir := range strings.SplitSeq(search, ":") {
		if dir == "" {
			paths = append(paths, name)
		} else {
			paths = append(paths, dir+"/"+name)
		}
	}
	return paths
}
