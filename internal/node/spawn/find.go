package spawn

import (
	"strings"

	"golang.org/x/sys/unix"
)

// An ExecError means that a program could not be executed.
type ExecError struct {
	Path  string
	Errno unix.Errno
}

// Error gives the text of strerror(3), which scripts match.
func (e *ExecError) Error() string {
	text := e.Errno.Error()
	return e.Path + ": " + strings.ToUpper(text[:1]) + text[1:]
}

// ExitCode is 127 if there is no such program and otherwise 126, as in a shell.
func (e *ExecError) ExitCode() int {
	if e.Errno == unix.ENOENT || e.Errno == unix.ENOTDIR {
		return 127
	}
	return 126
}

// Find returns name if it has a slash, and else the first executable file of
// that name in the folders of search, as execvp(3) would.
func Find(name, search string) (string, error) {
	if strings.Contains(name, "/") {
		return name, nil
	}
	missing := &ExecError{name, unix.ENOENT}
	for dir := range strings.SplitSeq(search, ":") {
		if dir == "" {
			dir = "."
		}
		var st unix.Stat_t
		if path := dir + "/" + name; unix.Stat(path, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFREG {
			if st.Mode&0o111 != 0 {
				return path, nil
			}
			missing.Errno = unix.EACCES
		}
	}
	return "", missing
}
