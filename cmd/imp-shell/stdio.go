package main

import (
	"fmt"
	"strconv"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// passOnlyStdio makes every descriptor above stderr close-on-exec.
func passOnlyStdio() error {
	names, err := node.List(unix.AT_FDCWD, "/proc/self/fd", -1)
	if err != nil {
		return fmt.Errorf("cannot list descriptors: %w", err)
	}
	for _, name := range names {
		if fd, err := strconv.Atoi(name); err == nil && fd > unix.Stderr {
			unix.CloseOnExec(fd)
		}
	}
	return nil
}
