package spawn

import (
	"errors"

	"golang.org/x/sys/unix"
)

// CheckLimits names a limit of this process's that would break a root command
// halfway. limits.c has eased them as far as it could, and checked those on memory.
func CheckLimits() error {
	for _, need := range []struct {
		resource int
		least    uint64
		text     string
	}{
		{unix.RLIMIT_FSIZE, 1 << 30, "file size (ulimit -f) is below 1 GiB"},
		{unix.RLIMIT_CPU, 600, "processor time (ulimit -t) is below 600 s"},
		{unix.RLIMIT_STACK, 1 << 20, "the stack (ulimit -s) is below 1 MiB"},
		{unix.RLIMIT_NOFILE, 256, "open files (ulimit -n) is below 256"},
	} {
		var limit unix.Rlimit
		if unix.Getrlimit(need.resource, &limit) != nil || limit.Max < need.least {
			return errors.New("the caller's hard limit on " + need.text + ", too low for root's work, and cannot be raised")
		}
	}
	return nil
}
