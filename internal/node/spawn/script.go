package spawn

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
)

// Interpreter returns what follows "#!" on a script's first line. It is empty for any other file.
func Interpreter(script string) string {
	head := make([]byte, 256) // as much as the kernel reads; it stays empty on an error
	fd, _ := unix.Open(script, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	unix.Read(fd, head)
	unix.Close(fd)
	line, _, _ := strings.Cut(unix.ByteSliceToString(head), "\n")
	if !strings.HasPrefix(line, "#!") {
		return ""
	}
	return strings.Trim(line[2:], " \t")
}

// Explained adds what is wrong with a script. It reads the file, so nobody but root may be able to change the path.
func (e *ExecError) Explained() error {
	interpreter, _, _ := strings.Cut(Interpreter(e.Path), " ") // its arguments may be secret
	if interpreter != "" {
		return fmt.Errorf("%w (its interpreter is %q)", e, interpreter)
	}
	if e.Errno == unix.ENOEXEC {
		return hint.Add(e, "a script must begin with #! and its interpreter")
	}
	return e
}
